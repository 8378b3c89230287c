"""One time limit that every long loop consults, however deep in a solve it is.

The limit belongs to the calling thread, so it needs no argument in the functions between.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ident_solvers import interrupts

GRACE = 3.0
"""Seconds beyond a limit for work without which there would be no result at all."""

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_LATEST: ContextVar[float] = ContextVar("latest deadline", default=math.inf)


class OutOfTime(Exception):
    """The time limit has passed. Unlike a failed solve, this says nothing about the model."""


@contextmanager
def _until(moment: float) -> Iterator[None]:
    token = _DEADLINE.set(moment)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Allow the block this many seconds, or fewer if an outer limit ends sooner."""
    with _until(min(time.monotonic() + seconds, _DEADLINE.get())):
        yield


@contextmanager
def extended(seconds: float) -> Iterator[None]:
    """Allow the block at least this many seconds, to put a result together after a limit."""
    with _until(max(time.monotonic() + seconds, _DEADLINE.get())):
        yield


@contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """Allow the block this many seconds, however it is `extended`."""
    token = _LATEST.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _LATEST.reset(token)


def remaining() -> float:
    """Return the seconds that are left: infinite without a limit, and 0 after it."""
    return max(min(_DEADLINE.get(), _LATEST.get()) - time.monotonic(), 0.0)


def check() -> None:
    """Raise `OutOfTime` if the limit has passed, and KeyboardInterrupt after Ctrl-C."""
    interrupts.check()
    if not remaining():
        raise OutOfTime
