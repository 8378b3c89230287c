"""Ctrl-C that cannot be lost.

Python raises KeyboardInterrupt wherever the main thread happens to be. Inside CasADi, IPOPT or a
finaliser, that exception is dropped, or comes back as a failed solve. So the signal is noted too,
and is raised again at every `check` and at the end of the call, until someone has `handled` it.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Thread(threading.local):
    is_watching = False
    is_deferring = False


_thread = _Thread()
_noted = threading.Event()


def interrupt(*_: object) -> None:
    """Act on SIGINT: note it, and raise it unless that is deferred."""
    _noted.set()
    if not _thread.is_deferring:
        raise KeyboardInterrupt


def is_pending() -> bool:
    """Whether this thread's work has been interrupted."""
    return _thread.is_watching and _noted.is_set()


def check() -> None:
    """Raise KeyboardInterrupt if one is pending."""
    if is_pending():
        raise KeyboardInterrupt


def handled() -> None:
    """Say that a KeyboardInterrupt was caught on purpose, to keep what has been done so far."""
    if threading.current_thread() is threading.main_thread():
        _noted.clear()


@contextmanager
def watching() -> Iterator[None]:
    """End the block in KeyboardInterrupt after Ctrl-C, unless the program has its own handler."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, interrupt)
        with following():
            try:
                yield
            except Exception:  # It may be the interrupt in another guise.
                if is_pending():
                    raise KeyboardInterrupt from None
                raise
            check()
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
        check()
