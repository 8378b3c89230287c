"""Ending a run early, between two estimations: on a limit, or on Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from pyomo_ident.identifiability.selection.request import checked_seconds
from pyomo_ident.problem.declarations import require_count

INTERRUPTED = "it was interrupted"


class Stopped(Exception):
    """The run must end with what it has. The message says why."""


class Budget:
    """Counts the new estimations of one call, and its time."""

    def __init__(self, estimations: int | None, seconds: float | None) -> None:
        if estimations is not None:
            require_count("max_estimations", estimations)
        self._estimations, self._deadline = estimations, perf_counter() + checked_seconds(seconds)
        self._spent, self.interrupted = 0, False

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - perf_counter(), 0.0)

    def spend(self) -> None:
        """Count an estimation that is about to start, or raise `Stopped`."""
        if self.interrupted:
            raise Stopped(INTERRUPTED)
        if self._spent == self._estimations:
            raise Stopped("it reached max_estimations")
        if not self.seconds_left:
            raise Stopped("it reached time_limit")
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
