"""Identify, design, run, and identify again, on synthetic truths about 30% from the starts.

The designed run is set against a repeat of the first, and against the best by D of 20 random runs
with as many samples. A run wins if `identify` then estimates more parameters; or as many, with
smaller total errors in the geometric mean of the parameters that both estimate.
Usage: python benchmarks/design_loop.py [longhi aiba p3hb] [--seeds 20]
"""

import argparse
import runpy
import time
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pyomo_ident as pi

FLOWSHEETS = Path(__file__).parents[1] / "flowsheets"


class Case(NamedTuple):
    """The first run, which is also the template; its inputs; and what may vary."""

    run: pd.DataFrame
    inputs: dict[str, str]
    vary: dict[str, tuple[float, float]]


CASES = {
    "longhi": Case(
        pd.DataFrame({"time": [2, 4, 6, 8, 10, 15, 24, 30], "X0": 0.16, "S0": 48.9, "E0": 0.0}),
        {"X0": "X[0]", "S0": "S[0]", "E0": "E[0]"},
        {"time": (0, 30), "X0": (0.05, 1), "S0": (5, 80), "E0": (0, 10)},
    ),
    "aiba": Case(
        pd.DataFrame({"time": np.linspace(0, 100, 6), "D": [0.1, 0.12, 0.09, 0.115, 0.1, 0.1]}),
        {"D": "D"},
        {"D": (0.02, 0.2)},
    ),
    "p3hb": Case(
        pd.DataFrame({"time": np.linspace(2.5, 20, 8), "N0": 0.42, "R0": 0.05}),
        {"N0": "N[0]", "R0": "R[0]"},
        {"time": (0, 20), "N0": (0.1, 0.8), "R0": (0.02, 0.3)},
    ),
}


def loop(name: str, seed: int) -> dict[str, Any]:
    case, random = CASES[name], np.random.default_rng(seed)
    study = tomllib.loads((FLOWSHEETS / name / "study.toml").read_text("utf-8"))
    model = runpy.run_path(str(FLOWSHEETS / name / "model.py"))["build"]()
    parameters = [pi.Parameter(key, **own) for key, own in study["parameters"].items()]
    outputs = {key: pi.Output(own["model"], own["sigma"]) for key, own in study["outputs"].items()}
    truth = {p.component: p.start * np.exp(0.3 * random.normal()) for p in parameters}
    noises = random.normal(size=(2, len(case.run), len(outputs))) * [
        o.sigma for o in outputs.values()
    ]

    def problem_of(*runs: pd.DataFrame) -> pi.Problem:
        data = pd.concat(
            [run.assign(run=number) for number, run in enumerate(runs)], ignore_index=True
        )
        return pi.Problem(model, data, parameters, outputs, case.inputs, "time", "run")

    def measured(run: pd.DataFrame, noise: np.ndarray) -> pd.DataFrame:
        table = pi.simulate(problem_of(run.assign(**dict.fromkeys(outputs, np.nan))), truth)
        table[list(outputs)] += noise
        return table

    def random_run() -> pd.DataFrame:
        run = case.run.astype(float)
        for column, (lower, upper) in case.vary.items():
            draws = random.uniform(lower, upper, len(run))
            run[column] = (
                np.sort(draws)
                if column == "time"
                else draws
                if column in model.component_map()
                else draws[0]
            )
        return run

    first = measured(case.run, noises[0])
    before = pi.identify(problem_of(first))
    planned = pi.design(before, case.run, case.vary, seed=seed, starts=1)
    randoms = [random_run().assign(run=number) for number in range(20)]
    best = pi.rank_candidates(before.fit, pd.concat(randoms, ignore_index=True)).order[0]
    runs = {"designed": planned.data, "repeat": case.run, "random": randoms[best]}
    problems = {key: problem_of(first, measured(run, noises[1])) for key, run in runs.items()}
    fits = {key: pi.identify(problem).fit for key, problem in problems.items()}
    row = {"first": len(before.subset)} | {key: len(fit.estimated) for key, fit in fits.items()}
    for rival in ("repeat", "random"):
        ratio = _mean_ratio(fits["designed"].total_std_errors, fits[rival].total_std_errors)
        row[f"errors / {rival}"] = ratio
        row[f"beats {rival}"] = (row["designed"], -ratio) > (row[rival], -1)
    listed = list(planned.std_errors.index)
    again = pi.estimate(problems["designed"], listed, start=fits["designed"].values[listed])
    promised = planned.std_errors / before.fit.values[listed].abs()
    row["obtained / promised"] = _mean_ratio(
        again.std_errors / again.values[listed].abs(), promised
    )
    row["within 25%"] = abs(1 / row["obtained / promised"] - 1) <= 0.25
    return row


def _mean_ratio(first: pd.Series, second: pd.Series) -> float:
    logs = np.log((first / second).replace([0, np.inf], np.nan).dropna())
    return float(np.exp(logs.mean()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in arguments.names}
    for seed in range(arguments.seeds):
        for name, own in rows.items():
            began = time.process_time()
            own.append(loop(name, seed) | {"seconds": time.process_time() - began})
            print(name, seed, *(f"{float(value):.3g}" for value in own[-1].values()), flush=True)
    for name, own in rows.items():
        print(name, pd.DataFrame(own).astype(float).agg(["mean", "median"]).T.round(2), sep="\n")
