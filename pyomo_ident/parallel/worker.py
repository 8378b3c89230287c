"""What runs in a worker, and what it sends back."""

import pickle
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from io import BytesIO
from typing import Any

from ident_solvers import interrupts
from ident_solvers.turns import in_turn
from pyomo_ident.errors import OptionError


@dataclass(frozen=True)
class Outcome:
    """What became of one task.

    Attributes
    ----------
    value
        What the function returned; None if it failed.
    error
        Why it failed, as in "SolveError: ..."; None if it did not.
    trace
        The traceback of the exception, if there was one.
    started
        False if the time limit came first.
    """

    value: Any = None
    error: str | None = None
    trace: str = ""
    started: bool = True

    @property
    def ok(self) -> bool:
        return self.error is None


class Reply(Enum):
    """A worker's answer when it has not run the task."""

    SEND_JOB = "send the job"


def attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    """Call a function, and record what it returns or raises."""
    try:
        return Outcome(function(*arguments))
    except (Exception, SystemExit) as error:
        interrupts.check()
        return Outcome(error=f"{type(error).__name__}: {error}", trace=traceback.format_exc())


def pack(thing: object) -> bytes:
    """Pickle an object, with its lambdas and local functions."""
    from pyomo_ident.parallel.pickling import ModelPickler

    ModelPickler(packed := BytesIO()).dump(thing)
    return packed.getvalue()


# One copy for each thread: neither Pyomo models nor CasADi's solvers can be shared by threads.
_held = threading.local()


def run_packed(key: str, job: bytes | None, item: bytes) -> bytes | Reply:
    """Run one task. The job, a function and its shared object, is unpickled only once."""
    with interrupts.following():
        return _run_packed(key, job, item)


@in_turn
def _run_packed(key: str, job: bytes | None, item: bytes) -> bytes | Reply:
    if getattr(_held, "key", None) != key:
        if job is None:
            return Reply.SEND_JOB
        _hold(key, job)
    with _held.threads.limit(limits=1):
        outcome = attempt(lambda: _held.function(_held.shared, pickle.loads(item)))
    packed = attempt(pack, outcome)
    return packed.value if packed.ok else pack(packed)


def _hold(key: str, job: bytes) -> None:
    from threadpoolctl import ThreadpoolController

    loaded = attempt(pickle.loads, job)
    if not loaded.ok:
        raise OptionError(
            f"A worker cannot load the problem ({loaded.error}). Every worker needs the same "
            "packages, and the modules that the model imports. Install them, or use workers=1."
        )
    _held.function, _held.shared = loaded.value
    _held.threads = ThreadpoolController()
    _held.key = key
