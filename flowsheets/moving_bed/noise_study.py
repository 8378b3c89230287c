"""Oliveira's study: maximum likelihood against a prior on KA2, at 1%, 5% and 10% noise.

The five parameters of species A are estimated from synthetic data, with those of B at the truth.
"""

import argparse
import runpy
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyomo_ident as pi

HERE = Path(__file__).parent
build = runpy.run_path(str(HERE / "model.py"))["build"]
maker = runpy.run_path(str(HERE / "make_data.py"))

STUDIES = {"likelihood": "study.toml", "prior": "prior.toml"}
ESTIMATED = ["HA1", "KA1", "keffA", "HA2", "KA2"]
PERCENTS = (1, 5, 10)
# The data is made on the mesh that fits it, so the mesh's error biases nothing.
MESH = pi.Mesh(elements=4, tolerance=0.1)


def problem(method: str, cells: int, data: pd.DataFrame, mesh: pi.Mesh = MESH) -> pi.Problem:
    """Return a study file's problem, for other cells and data."""
    study = tomllib.loads((HERE / STUDIES[method]).read_text())
    parameters = [pi.Parameter(name, **entries) for name, entries in study["parameters"].items()]
    outputs = {name: pi.Output(each["model"], "sigma") for name, each in study["outputs"].items()}
    return pi.Problem(build(cells=cells), data, parameters, outputs, time="time", mesh=mesh)


def noise_free(cells: int) -> pd.DataFrame:
    """Return the model's outputs at the truth, with a `sigma` of 1% of the largest."""
    table = pi.simulate(problem("likelihood", cells, pd.read_csv(HERE / "data.csv")), maker["TRUE"])
    return table.assign(sigma=0.01 * table[maker["COLUMNS"]].max(axis=None))


def refitted(method: str, cells: int, exact: pd.DataFrame, samples: int) -> pi.MonteCarlo:
    """Estimate from `samples` data sets at each noise level, starting from the truth."""
    truth = pi.estimate(problem(method, cells, exact), ESTIMATED, "lm", start=maker["TRUE"])
    return pi.monte_carlo(truth, samples, seed=0, noise=PERCENTS, scale="sigma")


def linearised(cells: int, exact: pd.DataFrame) -> pd.DataFrame:
    """Return the standard errors at the truth in percent, which know nothing of the bounds."""
    matrix = pi.sensitivity(problem("prior", cells, exact), values=maker["TRUE"]).matrix
    data, prior = np.split(matrix[ESTIMATED].to_numpy(), [-1])
    rows = {}
    for method in STUDIES:
        for percent in PERCENTS:
            information = data.T @ data / percent**2 + (method == "prior") * prior.T @ prior
            rows[method, percent] = 100 * np.sqrt(np.diag(np.linalg.inv(information)))
    return pd.DataFrame(rows, ESTIMATED).T


def searched(
    method: str, cells: int, data: pd.DataFrame, evaluations: int, seed: int
) -> dict[str, float]:
    """Search the paper's ranges by particle collision, and compare that with one local fit."""
    start = {name: value for name, value in maker["TRUE"].items() if name not in ESTIMATED}
    budget: dict[str, Any] = {"evaluations": evaluations, "populations": 1, "local_solves": 3}
    fit = pi.estimate(
        problem(method, cells, data), ESTIMATED, "lm", "collision", seed, start=start, **budget
    )
    assert fit.search is not None
    solves = fit.search.solves["objective"]  # The first is from the study's own start.
    return {
        "collision alone": fit.search.objectives.min(),
        "then local": solves.iloc[1:].min(),
        "local alone": solves.iloc[0],
        "converged": fit.converged,
        **fit.values[ESTIMATED],
    }


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=4, help="in a column, for every fit")
    parser.add_argument("--samples", type=int, default=30, help="refits at each noise level")
    parser.add_argument("--searches", type=int, default=1, help="data sets searched at each level")
    parser.add_argument("--evaluations", type=int, default=200, help="in a search")
    options = parser.parse_args()
    cells, exact = options.cells, {n: noise_free(n) for n in dict.fromkeys([options.cells, 20])}

    for count, table in exact.items():
        show(f"Linearised standard errors in percent, {count} cells", linearised(count, table))
    for method in STUDIES:
        refits = refitted(method, cells, exact[cells], options.samples)
        table = refits.table.unstack()
        show(f"Means of the refits, {method}", table["mean"][ESTIMATED])
        show("Their coefficients of variation in percent", 100 * table["cv"][ESTIMATED])
        print(*refits.warnings, sep="\n")
    rows = {}
    for method in STUDIES:
        for percent in PERCENTS:
            for seed in range(options.searches):
                data = maker["add_noise"](exact[cells], seed, percent / 100)
                rows[method, percent, seed] = searched(
                    method, cells, data, options.evaluations, seed
                )
    show("Objectives and estimates of the searches", pd.DataFrame.from_dict(rows, "index"))
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
