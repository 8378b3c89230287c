"""Time 40 tasks of 0.1 s of computing each, with one worker and with two."""

import time

import numpy as np

from pyomo_ident.parallel import run_tasks


def compute(shared: np.ndarray, item: int) -> float:
    end = time.process_time() + 0.1
    while time.process_time() < end:
        sum(range(1000))
    return shared[item]


def main() -> None:
    shared = np.zeros(1_000_000)
    for title, workers in ("one worker", 1), ("two, first call", 2), ("two, later call", 2):
        shared = shared + 1
        start = time.perf_counter()
        assert all(outcome.ok for outcome in run_tasks(compute, shared, range(40), workers=workers))
        print(f"{title:16} {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
