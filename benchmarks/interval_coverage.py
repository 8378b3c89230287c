"""How often 95% intervals hold the truth, over seeded synthetic data sets of A -> B -> C.

The data come from the closed form, and sigma is left to be estimated.
Usage: python benchmarks/interval_coverage.py [--sets 500] [--samples 100] [--workers 1]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_ident as pi
from pyomo_ident.parallel import run_tasks

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.models import series_data, series_problem

TRUTH = pd.Series({"k1": 0.7, "k2": 0.25})
NOISE = 0.03


def held(samples: int, seed: int) -> tuple[pd.DataFrame, float]:
    """Return whether each kind of interval holds each true value, and the CPU time."""
    began = time.process_time()
    fit = pi.estimate(series_problem(series_data(noise=NOISE, seed=seed, **TRUTH), sigma=None))
    intervals = {"linear": fit.intervals(), "profile": pi.profile(fit, points=1).intervals}
    if samples:
        intervals["bootstrap"] = pi.bootstrap(fit, samples, seed).intervals
    inside = {kind: TRUTH.between(ends.lower, ends.upper) for kind, ends in intervals.items()}
    return pd.DataFrame(inside).T, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--samples", type=int, default=100, help="of each bootstrap; 0 for none")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    outcomes = run_tasks(held, options.samples, range(options.sets), workers=options.workers)
    found = [outcome.value for outcome in outcomes if outcome.ok]
    shares = sum(inside.astype(int) for inside, _ in found) / options.sets  # A failure is a miss.
    print((100 * shares).round(1).to_string())
    print(
        f"Per cent of {options.sets} data sets; {options.sets - len(found)} failed. Chance alone "
        f"moves each figure by {100 * np.sqrt(0.95 * 0.05 / options.sets):.1f} (one standard "
        f"deviation). CPU: {sum(seconds for _, seconds in found):.0f} s."
    )


if __name__ == "__main__":
    main()
