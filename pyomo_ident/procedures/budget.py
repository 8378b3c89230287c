"""Ending a run early, between two estimations: on a limit, or on Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ident_solvers import deadline
from pyomo_ident.problem.declarations import require_count

INTERRUPTED = "it was interrupted"
OUT_OF_TIME = "it reached time_limit"


class Stopped(Exception):
    """The run must end with what it has. The message says why."""


class Budget:
    """Counts the new estimations of one call. Its time is that of `deadline`."""

    def __init__(self, estimations: int | None) -> None:
        if estimations is not None:
            require_count("max_estimations", estimations)
        self._estimations, self._spent, self.interrupted = estimations, 0, False

    def spend(self) -> None:
        """Count an estimation that is about to start, or raise `Stopped`."""
        if self.interrupted:
            raise Stopped(INTERRUPTED)
        if self._spent == self._estimations:
            raise Stopped("it reached max_estimations")
        deadline.check()
        self._spent += 1

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let a first Ctrl-C end the run at the next estimation, and a second one at once.

        An exception raised inside a compiled solver may come out as a failed solve, which would
        be held against the subset. A flag cannot.
        """
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
