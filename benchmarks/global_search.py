"""How often each search finds the best minimum; or, with --ecoli, ten minutes on real data."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

import pyomo_ident as pi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import ecoli, multimodal


def success_rates(seeds: int) -> None:
    budgets = {
        multimodal.two_waves: {},
        multimodal.oscillator: {"evaluations": 400, "local_solves": 5},
    }
    for build, budget in budgets.items():
        problem, least = build()
        print(f"{build.__name__}: least {least:.3f}, local {pi.estimate(problem).objective:.1f}")
        for search in "multistart", "swarm", "collision":
            began = time.process_time()
            fits = [
                pi.estimate(problem, search=search, seed=seed, **budget) for seed in range(seeds)
            ]
            found = sum(fit.converged and fit.objective < least + 0.01 for fit in fits)
            seconds = (time.process_time() - began) / seeds
            print(
                f"  {search:10} {found} of {seeds} seeds, {seconds:.2f} s of CPU each", flush=True
            )


def ecoli_in(seconds: float, folder: Path) -> None:
    from flowsheets.test_models import Ode

    problem, began, cpu = ecoli.real_problem(folder), time.monotonic(), time.process_time()
    fit = pi.estimate(problem, method="lm", search="multistart", seed=0, time_limit=seconds)
    print(f"{time.monotonic() - began:.0f} s, of which {time.process_time() - cpu:.0f} s of CPU")
    print(f"Objective {fit.objective:.3f}, converged {fit.converged}, {fit.iterations} steps")
    print(fit.search.summary(), fit.search.solves.to_string(), fit.values.to_json(), sep="\n")

    data, model, limits = ecoli.real_data(folder), Ode(ecoli.build()), problem.parameters
    outputs = {name: f"c[*,{name}]" for name in data if f"{name}_sigma" in data}
    model.assign(fit.values.to_dict())
    predicted = model.run(data, outputs)
    residuals = pd.concat((predicted[c] - data[c]) / data[f"{c}_sigma"] for c in outputs).dropna()
    print(f"By SciPy's integrator: {(residuals**2).sum():.3f} over {len(residuals)} measurements")
    inside = fit.values.between(limits["lower"], limits["upper"])
    print(f"{inside.sum()} of {len(inside)} values within bounds, {len(fit.at_bound)} on one")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ecoli", type=Path, metavar="FOLDER", help="of the reference data")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if arguments.ecoli:
        ecoli_in(arguments.seconds, arguments.ecoli)
    else:
        success_rates(arguments.seeds)


if __name__ == "__main__":
    main()
