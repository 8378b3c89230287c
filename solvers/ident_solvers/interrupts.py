"""Ctrl-C that cannot be lost.

Python raises KeyboardInterrupt wherever the main thread happens to be. Inside CasADi, IPOPT or a
finaliser, that exception is dropped, or comes back as a failed solve. So the signal is noted too,
and is raised again at every `check` and at the end of the call, until someone has `handled` it.
CasADi may even take the signal before Python's handler runs. Then only the byte that Python writes
to its wake-up pipe shows that there was one.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _Thread(threading.local):
    is_watching = False
    is_deferring = False
    arrivals: "_Arrivals | None" = None


class _Arrivals:
    """The signals that reach the process, whoever acts on them. Only the main thread has one."""

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._reader, False)
        os.set_blocking(self._writer, False)
        self._earlier = signal.set_wakeup_fd(self._writer, warn_on_full_buffer=False)

    def has_interrupt(self) -> bool:
        """Whether SIGINT has come since the last call. An event loop still gets its signals."""
        try:
            numbers = os.read(self._reader, 4096)
        except BlockingIOError:
            return False
        if self._earlier >= 0:
            with suppress(OSError):
                os.write(self._earlier, numbers)
        return signal.SIGINT in numbers

    def close(self) -> bool:
        """Stop listening, and say if SIGINT came at the last."""
        signal.set_wakeup_fd(self._earlier)
        has_come = self.has_interrupt()
        os.close(self._reader)
        os.close(self._writer)
        return has_come


_thread = _Thread()
_noted = threading.Event()


def interrupt(*_: object) -> None:
    """Act on SIGINT: note it, and raise it unless that is deferred."""
    _noted.set()
    if not _thread.is_deferring:
        raise KeyboardInterrupt


def is_pending() -> bool:
    """Whether this thread's work has been interrupted."""
    if _thread.arrivals is not None and _thread.arrivals.has_interrupt():
        _noted.set()
    return _thread.is_watching and _noted.is_set()


def check() -> None:
    """Raise KeyboardInterrupt if one is pending."""
    if is_pending():
        raise KeyboardInterrupt


def handled() -> None:
    """Say that a KeyboardInterrupt was caught on purpose, to keep what has been done so far."""
    if threading.current_thread() is threading.main_thread():
        is_pending()
        _noted.clear()


def _forget_arrivals() -> None:
    """Keep a forked child from reading its parent's signals, or adding to them."""
    if _thread.arrivals is not None:
        _thread.arrivals = None
        signal.set_wakeup_fd(-1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_arrivals)


@contextmanager
def watching() -> Iterator[None]:
    """End the block in KeyboardInterrupt after Ctrl-C, unless the program has its own handler."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    _thread.is_deferring = _thread.is_watching = True  # Not while the watch is set up or ended.
    signal.signal(signal.SIGINT, interrupt)
    try:
        # Windows has pipes that do not block only from Python 3.12.
        _thread.arrivals = _Arrivals() if hasattr(os, "set_blocking") else None
        _thread.is_deferring = False
        check()
        yield
    finally:
        _thread.is_deferring = True
        if _thread.arrivals is not None and _thread.arrivals.close():
            _noted.set()
        _thread.arrivals, _thread.is_watching, _thread.is_deferring = None, False, False
        try:
            if _noted.is_set() and not isinstance(sys.exception(), KeyboardInterrupt):
                raise KeyboardInterrupt from None  # An error may be the interrupt in disguise.
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _noted.clear()


@contextmanager
def following() -> Iterator[None]:
    """Let the main thread's Ctrl-C stop this thread too, as a task in a pool of threads must."""
    earlier, _thread.is_watching = _thread.is_watching, True
    try:
        yield
    finally:
        _thread.is_watching = earlier


@contextmanager
def deferred() -> Iterator[None]:
    """Raise only after the block: a solver whose callbacks ask `is_pending` and tell it to stop."""
    earlier, _thread.is_deferring = _thread.is_deferring, True
    try:
        yield
    finally:
        _thread.is_deferring = earlier
        if not isinstance(sys.exception(), KeyboardInterrupt):
            check()
