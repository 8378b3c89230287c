"""The procedures on E. coli's real measurements, and their prediction error on synthetic data.

python benchmarks/procedures.py ecoli REFERENCE_DATA [procedure ...] [--max-estimations N]
python benchmarks/procedures.py prediction [case ...] [--sets N]
"""

import argparse
import multiprocessing
import resource
import runpy
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ident as pi

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import alberton, ecoli  # noqa: E402
from support.models import regression  # noqa: E402

PROCEDURES = ["optimal", "accelerated", "selest", "modred", "intensive"]
POOR = 0.4  # The deviation of log(start / true value).

Case = tuple[pi.Problem, Callable[[pi.Fit], dict[str, np.ndarray]]]
"""A problem, and a fit's errors at fresh conditions in units of the noise, by kind of condition."""


def on_ecoli(folder: Path, procedure: str, most: int | None) -> str:
    wall, cpu = time.perf_counter(), time.process_time()
    result = pi.identify(ecoli.real_problem(folder), procedure, max_estimations=most)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{procedure:12} {len(result.subset):4} {len(result.fit.at_bound):8} "
        f"{result.fit.objective:9.1f} {result.estimations:11} {time.perf_counter() - wall:6.0f} "
        f"{time.process_time() - cpu:5.0f} {peak:6.0f}{'' if result.complete else ' unfinished'}"
    )


def ecoli_table(arguments: argparse.Namespace) -> None:
    print("procedure    size at bound objective estimations wall s CPU s     MB")
    for procedure in arguments.procedures:
        # A process each, so that the time includes transcription and the peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row = pool.submit(on_ecoli, arguments.folder, procedure, arguments.max_estimations)
            print(row.result(), flush=True)


def poor_starts(true: dict[str, float], rng: np.random.Generator) -> dict[str, dict]:
    starts = {name: value * rng.lognormal(0, POOR) for name, value in true.items()}
    return {n: {"start": s, "bounds": (s / 100, s * 100), "log": True} for n, s in starts.items()}


def decays(rng: np.random.Generator) -> Case:
    """Three exponentials, predicted inside the time that was measured and as far beyond."""
    true, sigma = {"a": 5, "b": 3, "c": 1, "u": 2, "v": 0.6, "w": 0.15}, 0.05

    def curve(p: Callable, x: np.ndarray, exp: Callable) -> np.ndarray:
        return sum(p(size) * exp(-p(rate) * x) for size, rate in ("au", "bv", "cw"))

    x, fresh = np.linspace(0.1, 5, 20), pd.DataFrame({"x": np.sort(rng.uniform(0, 10, 50))})
    data = {"x": x, "y": rng.normal(curve(true.get, x, np.exp), sigma)}
    starts = poor_starts(true, rng)
    problem = regression(lambda m: curve(m.component, m.x, pyo.exp), data, starts, sigma)
    exact = curve(true.get, fresh["x"], np.exp)

    def errors(fit: pi.Fit) -> dict[str, np.ndarray]:
        scaled = (fit.predict(fresh)["y"] - exact) / sigma
        return {"inside": scaled[fresh["x"] <= 5], "beyond": scaled[fresh["x"] > 5]}

    return problem, errors


def secchi(rng: np.random.Generator) -> Case:
    """Alberton's model 3 at four random operating points, predicted at fifty others."""
    keywords, sigma, outputs = alberton.model_3(2), 0.2, ["y1", "y2", "y3"]
    known = keywords["data"][list(keywords["inputs"])]

    def table(rows: int) -> pd.DataFrame:
        x = rng.uniform(known.min(), known.max(), (rows, known.shape[1]))
        y = alberton.secchi(alberton.MODEL_3_TRUE, x.T)
        return pd.DataFrame(np.column_stack([x, *y]), columns=[*known, *outputs])

    data, fresh = table(4), table(50)
    data[outputs] += rng.normal(0, sigma, (len(data), 3))
    starts = poor_starts(dict(zip(keywords["parameters"], alberton.MODEL_3_TRUE, strict=True)), rng)
    keywords |= {
        "data": data,
        "parameters": [pi.Parameter(name, **each) for name, each in starts.items()],
        "outputs": {name: pi.Output(each, sigma) for name, each in keywords["outputs"].items()},
    }
    return pi.Problem(**keywords), _errors_at(fresh, pd.Series(sigma, outputs))


def p3hb(rng: np.random.Generator) -> Case:
    """The P(3HB) flowsheet with five of its twelve samples, predicted at the other seven."""
    folder = ROOT / "flowsheets" / "p3hb"
    maker, build = runpy.run_path(folder / "make_data.py"), runpy.run_path(folder / "model.py")
    sigma, exact = pd.Series(maker["SIGMA"]), maker["exact"]().drop_duplicates("time")
    measured = exact["time"].isin([2, 4, 6, 10, 16])
    data, fresh = exact[measured].copy(), exact[~measured].reset_index(drop=True)
    data[sigma.index] += rng.normal(0, sigma, (len(data), len(sigma)))
    starts = poor_starts(maker["TRUE"], rng)
    starts["k2"] = {"start": starts["k2"]["start"], "bounds": (-0.1, 0.1)}
    parameters = [pi.Parameter(name, **each) for name, each in starts.items()]
    outputs = {name: pi.Output(name, each) for name, each in sigma.items()}
    problem = pi.Problem(build["build"](), data, parameters, outputs, time="time")
    return problem, _errors_at(fresh, sigma)


def _errors_at(fresh: pd.DataFrame, sigma: pd.Series) -> Callable:
    columns = sigma.index
    return lambda fit: {"fresh": np.ravel((fit.predict(fresh)[columns] - fresh[columns]) / sigma)}


CASES = {case.__name__: case for case in (decays, secchi, p3hb)}
METHODS: dict[str, Callable[[pi.Problem], pi.Fit]] = {
    **{name: lambda p, name=name: pi.identify(p, name).fit for name in PROCEDURES},
    "optimal, largest": lambda p: pi.identify(p, size="largest").fit,
    "everything": pi.estimate,
}


def prediction_table(arguments: argparse.Namespace) -> None:
    for name in arguments.cases:
        rows, cpu = [], time.process_time()
        for seed in range(arguments.sets):
            problem, errors = CASES[name](np.random.default_rng(seed))
            for label, run in METHODS.items():
                with suppress(pi.SolveError):
                    for where, each in errors(run(problem)).items():
                        rows.append((where, label, np.sqrt(np.mean(each**2))))
        table = pd.DataFrame(rows, columns=["conditions", "method", "error"])
        errors_by_method = table.groupby(["conditions", "method"])["error"]
        print(f"{name}: root-mean-square error of prediction, in units of sigma")
        print(errors_by_method.agg(["median", "mean", "max", "count"]).round(2))
        print(f"{arguments.sets} data sets, {time.process_time() - cpu:.0f} s of CPU\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    real = commands.add_parser("ecoli")
    real.add_argument("folder", type=Path)
    real.add_argument("procedures", nargs="*", default=PROCEDURES)
    real.add_argument("--max-estimations", type=int)
    real.set_defaults(run=ecoli_table)
    synthetic = commands.add_parser("prediction")
    synthetic.add_argument("cases", nargs="*", default=list(CASES))
    synthetic.add_argument("--sets", type=int, default=20)
    synthetic.set_defaults(run=prediction_table)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
