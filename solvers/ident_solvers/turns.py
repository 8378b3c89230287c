"""One call at a time in a process.

Pyomo keeps state for the whole process while it builds a model, and neither CasADi's solvers nor
MUMPS may be shared by threads. The work holds Python's own lock nearly all the time, so threads
lose little by taking turns.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from ident_solvers import interrupts

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _Thread(threading.local):
    has_turn = False


_thread = _Thread()
_lock = threading.Lock()


def _renew() -> None:
    """Forget, in a forked child, the turn of a thread that it does not have."""
    global _lock
    _lock = threading.Lock()
    if _thread.has_turn:
        _lock.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)


def _take() -> None:
    while not _thread.has_turn:
        with interrupts.deferred():  # So that the lock is never held without our knowing.
            _thread.has_turn = _lock.acquire(timeout=0.1)


def _give_up() -> None:
    with interrupts.deferred():
        if _thread.has_turn:
            _thread.has_turn = False
            _lock.release()


def in_turn(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a function wait for other threads' calls, and end in KeyboardInterrupt after Ctrl-C."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        if _thread.has_turn:
            return function(*arguments, **keywords)
        with interrupts.watching():
            try:
                _take()
                return function(*arguments, **keywords)
            finally:
                _give_up()

    return guarded


@contextmanager
def waiting() -> Iterator[None]:
    """Let other threads have turns, such as those of a pool that this one waits for."""
    had_turn = _thread.has_turn
    try:
        _give_up()
        yield
    finally:
        if had_turn:
            _take()
