"""Time a bootstrap of the network problem against parmest's `theta_est_bootstrap`.

Both resample whole experiments. Usage: python benchmarks/bootstrap_speed.py [--experiments 20]
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

from peers import ipopt_on_path, network, network_experiments, parmest_estimator

import pyomo_ident as pi


def timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return the result, the wall time, and the CPU time with that of child processes."""
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    result = work()
    return result, time.perf_counter() - wall, sum(os.times()[:4]) - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=20)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--parmest-samples", type=int, default=3)
    options = parser.parse_args()
    table = network.data(options.experiments)

    def ours(method: str) -> pi.Bootstrap:  # From the model on, the first fit included.
        fit = pi.estimate(network.problem(table))
        return pi.bootstrap(fit, options.samples, 0, method=method, progress=False)

    with ipopt_on_path() as solver:
        estimator = parmest_estimator(network_experiments(table))
        count = options.parmest_samples
        theirs, wall, cpu = timed(lambda: estimator.theta_est_bootstrap(count, seed=0))
    wall, cpu = wall / count, cpu / count
    print(f"{'Seconds a sample':<28}{'wall':>8}{'CPU':>8}{'ratios':>14}{'failed':>8}")
    print(f"{f'parmest with {solver}':<28}{wall:8.3f}{cpu:8.3f}")
    for method in ("experiments", "residuals"):
        found, *seconds = timed(lambda: ours(method))  # noqa: B023
        own_wall, own_cpu = (each / options.samples for each in seconds)
        ratios = f"{wall / own_wall:7.0f}{cpu / own_cpu:7.0f}{found.failed:8}"
        print(f"{f'pyomo_ident, {method}':<28}{own_wall:8.3f}{own_cpu:8.3f}{ratios}")
    distance = ((theirs - found.table["value"]) / found.std_errors).abs().max(axis=None)
    print(f"parmest's estimates lie within {distance:.1f} of our standard errors of our fit.")


if __name__ == "__main__":
    main()
