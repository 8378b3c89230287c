"""Running one function over many items."""

import math
import pickle
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from numbers import Integral, Real
from typing import Any

from ident_solvers import turns
from pyomo_ident.errors import OptionError
from pyomo_ident.parallel.engines import Cluster, Engine, Pool, Processes, is_dask_client
from pyomo_ident.parallel.worker import Outcome, Reply, attempt, pack
from pyomo_ident.progress import Bar, progress_bar

_NOT_STARTED = Outcome(error="The time limit came before this task began.", started=False)


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Iterable[Any],
    *,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    label: str = "",
    time_limit: float | None = None,
) -> list[Outcome]:
    """Return the outcome of ``function(shared, item)`` for each item, in the items' order.

    A task that raises is recorded. A task whose worker dies is tried once more, alone, and is
    then recorded. If an executor breaks for good, this machine finishes the work, with a warning.

    Parameters
    ----------
    function
        Its result must depend on the item alone, not on what earlier tasks did to `shared`.
    shared
        Unpickled once in each worker. With one worker and no executor, it is not copied.
    workers
        The number of processes on this machine; -1 for one on each core.
    executor
        A `dask.distributed.Client` or a `concurrent.futures.Executor`, instead of `workers`.
    progress, label
        Whether to show a bar (by default, on a terminal or in Jupyter), and its text.
    time_limit
        Seconds after which no further task is handed out.
    """
    from threadpoolctl import threadpool_limits

    workers = worker_count(workers, executor)
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
        raise OptionError(f"time_limit must be a number of seconds, not {time_limit!r}.")
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    items = list(items)
    with progress_bar(label, len(items), show=progress) as bar:
        if not items or (workers == 1 and executor is None):
            outcomes = []
            with threadpool_limits(1):  # As in a worker, since their number changes the rounding.
                for item in items:
                    in_time = time.monotonic() < deadline
                    outcomes.append(attempt(function, shared, item) if in_time else _NOT_STARTED)
                    bar.advance()
            return outcomes
        job = _packed((function, shared))
        return _Batch([_packed(item) for item in items], bar, deadline).run(job, workers, executor)


def worker_count(workers: int, executor: object) -> int:
    """Return the number of processes that `workers` stands for, after checking both options."""
    if (
        isinstance(workers, bool)
        or not isinstance(workers, Integral)
        or workers < -1
        or not workers
    ):
        raise OptionError(f"workers must be at least 1, or -1 for every core, not {workers!r}.")
    if executor is not None:
        if not (isinstance(executor, Executor) or is_dask_client(executor)):
            raise OptionError(
                "executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
                f"not {executor!r}."
            )
        if workers != 1:
            raise OptionError("Give workers or executor, not both.")
    return _cores() if workers == -1 else int(workers)


def _cores() -> int:
    from joblib import cpu_count

    return cpu_count()


def _packed(thing: object) -> bytes:
    packed = attempt(pack, thing)
    if not packed.ok:
        raise OptionError(
            f"The problem cannot be sent to other processes ({packed.error}). Remove that object "
            "from the model, or use workers=1."
        )
    return packed.value


class _Batch:
    """The state of one call, which outlives any worker and any engine."""

    def __init__(self, items: list[bytes], bar: Bar, deadline: float) -> None:
        self.items, self.bar, self.deadline = items, bar, deadline
        self.outcomes: dict[int, Outcome] = {}
        self.losses: Counter[int] = Counter()
        self.need_job: set[int] = set()

    def run(self, job: bytes, workers: int, executor: Any) -> list[Outcome]:
        if executor is None:
            self._run_on(Processes(job, workers))
        else:
            engine = Cluster(job, executor) if is_dask_client(executor) else Pool(job, executor)
            try:
                self._run_on(engine)
            except BrokenExecutor as error:
                left = len(self.items) - len(self.outcomes)
                message = f"The executor broke ({error}). This machine runs the last {left} tasks."
                warnings.warn(message, stacklevel=3)
                self.losses.clear()
                self._run_on(Processes(job, min(engine.capacity, _cores())))
        return [self.outcomes.get(index, _NOT_STARTED) for index in range(len(self.items))]

    def _run_on(self, engine: Engine) -> None:
        with closing(engine):
            self._drain(engine, [i for i in range(len(self.items)) if i not in self.outcomes])
            # Alone, because a task can be lost merely for sharing a worker with the culprit.
            for index in sorted(self.losses.keys() - self.outcomes.keys()):
                self._drain(engine, [index])

    def _drain(self, engine: Engine, indices: list[int]) -> None:
        waiting = deque(indices)
        running: dict[Future[Any], int] = {}
        try:
            while running or (waiting and time.monotonic() < self.deadline):
                while waiting and len(running) < engine.capacity:
                    if time.monotonic() >= self.deadline:
                        break
                    index = waiting.popleft()
                    future = engine.submit(self.items[index], with_job=index in self.need_job)
                    running[future] = index
                with turns.waiting():
                    done = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
                for future in done:
                    engine.finished(future)
                    self._collect(future, running.pop(future), waiting)
                if running:
                    engine.check()
        except BrokenExecutor:
            for future, index in running.items():
                if future.done():
                    self._collect(future, index, waiting)
            raise
        finally:
            if not isinstance(engine, Processes):  # which stops its own
                for future in running:
                    future.cancel()

    def _collect(self, future: Future[Any], index: int, waiting: deque[int]) -> None:
        loss = "cancelled" if future.cancelled() else future.exception()
        if isinstance(loss, OptionError):
            raise loss from None
        if loss is not None:
            self.losses[index] += 1
            if self.losses[index] > 1:
                error = "The worker died each time that it ran this task."
                self._record(index, Outcome(error=error, trace=str(loss)))
        elif future.result() is Reply.SEND_JOB:
            self.need_job.add(index)
            waiting.appendleft(index)
        else:
            unpacked = attempt(pickle.loads, future.result())
            self._record(index, unpacked.value if unpacked.ok else unpacked)

    def _record(self, index: int, outcome: Outcome) -> None:
        self.outcomes[index] = outcome
        self.bar.advance()
