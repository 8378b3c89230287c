"""The same parmest experiments, fitted by parmest and by `Problem.from_parmest`."""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from peers import ipopt_on_path, network, network_experiments, parmest_estimator

import pyomo_ident as pi


def timed(action: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """Return the result, and the wall and CPU seconds, those of child processes included."""
    before = np.array([time.perf_counter(), sum(os.times()[:4])])
    return action(), np.array([time.perf_counter(), sum(os.times()[:4])]) - before


def one_run(experiments: list[Any], with_covariance: bool) -> np.ndarray:
    fit, ours = timed(lambda: pi.estimate(pi.Problem.from_parmest(experiments)))
    estimator, making = timed(lambda: parmest_estimator(experiments))
    (_, values), fitting = timed(estimator.theta_est)
    np.testing.assert_allclose(fit.values, [values[name] for name in fit.estimated], rtol=1e-5)
    if not with_covariance:
        return np.array([ours, making + fitting])
    covariance, more = timed(estimator.cov_est)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(covariance)), rtol=1e-2)
    return np.array([ours, making + fitting, making + fitting + more])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=20)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--covariance", action="store_true", help="time cov_est too, which is slow")
    arguments = parser.parse_args()
    count, runs = arguments.experiments, arguments.runs
    experiments = network_experiments(network.data(count))
    for experiment in experiments:
        experiment.get_labeled_model()  # Building the models is not timed.
    with ipopt_on_path() as solver:
        seconds = np.median(
            [one_run(experiments, arguments.covariance) for _ in range(runs)], axis=0
        )
    names = ["from_parmest and estimate", "parmest theta_est", "parmest theta_est and cov_est"]
    print(f"{count} experiments, median of {runs} runs; parmest runs {solver}.")
    for name, (wall, cpu) in zip(names, seconds, strict=False):
        print(f"{name:32}{wall:7.1f} s{cpu:7.1f} s of CPU{cpu / seconds[0, 1]:6.1f} times ours")
