"""`design` against Pyomo.DoE on its own reactor. Both designs are judged on the exact solution.

Usage: python benchmarks/design_speed.py [--seeds 10]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.doe.examples import reactor_experiment

import pyomo_ident as pi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.reactor import BEST, RANGES, TEMPLATE, VALUES, exact_log10_det, reactor_problem


def ours(seed: int) -> tuple[float, list[float]]:
    data = pi.design(reactor_problem(), TEMPLATE, RANGES, seed=seed).data
    return data["CA0"][0], data["T"].tolist()


def pyomo_doe(_: int) -> tuple[float, list[float]]:
    """Its example's settings. It gets the same IPOPT, in this process and with no files."""
    settings = VALUES | {
        "CA0": 5.0,
        "CB0": 0.0,
        "CC0": 0.0,
        "CA_bounds": RANGES["CA0"],
        "T_bounds": RANGES["T"],
        "t_range": [0, 1],
        "control_points": dict(zip(TEMPLATE["t"].tolist(), TEMPLATE["T"], strict=True)),
    }
    doe = DesignOfExperiments(
        reactor_experiment.ReactorExperiment(settings, nfe=10, ncp=3),
        objective_option="determinant",
        scale_nominal_param_value=True,
        solver=pyo.SolverFactory("ident_ipopt"),
    )
    doe.run_doe()
    first, *temperatures = doe.results["Experiment Design"]
    return first, temperatures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    for tool, runs in (ours, parser.parse_args().seeds), (pyomo_doe, 3):
        values, seconds = [], []
        for seed in range(runs):
            began = time.process_time()
            found = tool(seed)
            seconds.append(time.process_time() - began)
            values.append(exact_log10_det(*found))
        print(
            f"{tool.__name__}: log10 det {min(values):.4f} to {max(values):.4f}, the best on "
            f"{np.sum(np.array(values) > BEST - 1e-3)} of {runs}; median {np.median(seconds):.2f} "
            f"s of CPU, the first {seconds[0]:.2f} s"
        )
