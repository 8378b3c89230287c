"""Whether `identify` can be trusted: its intervals, its subsets, and its error of prediction.

Each draw takes a truth whose logarithms lie about the typical values with a deviation of 0.3, and
synthetic data from it. `identify` then starts in four ways:

    told       at the typical values, with uncertainty=0.3
    untold     at the typical values
    threefold  each parameter at three times or a third of its true value
    zero       the rates at zero, which is their lower bound

Usage: python benchmarks/verdict.py [model ...] [--draws 100] [--rivals 20] [--workers 1]
"""

import argparse
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from verdict_models import MODELS, Model

import pyomo_ident as pi
from pyomo_ident.parallel import run_tasks

SPREAD = 0.3
RIVALS = ["intensive", "accelerated", "selest", "modred"]
NOISE_LEVEL = 0.99
"""A subset fits within noise if its objective is less than this quantile above the full fit's."""


class Draw:
    """One truth, its data, and the problems that start from it in each way."""

    def __init__(self, name: str, seed: int) -> None:
        self.model: Model = MODELS[name]
        model, rng = self.model, np.random.default_rng([seed, zlib.crc32(name.encode())])
        typical = pd.Series(model.typical)
        self.truth = typical * rng.lognormal(0, SPREAD, len(typical))
        design, self.fresh = model.design(rng), model.design(rng)
        self.sigma = pd.Series(model.sigma)
        exact = model.exact(self.truth, design)
        self.data = design.join(exact + rng.normal(0, self.sigma, exact.shape))
        threefold = self.truth * 3.0 ** rng.choice([-1, 1], len(typical))
        self.declarations: dict[str, Callable[[str], dict]] = {
            "told": lambda n: {"start": typical[n], "log": True, "uncertainty": SPREAD},
            "untold": lambda n: {"start": typical[n], "log": True},
            "threefold": lambda n: {"start": threefold[n], "log": True},
            "zero": lambda n: {"start": typical[n] * (n not in model.rates), "bounds": (0, None)},
            "prior": lambda n: {
                "start": typical[n],
                "log": True,
                "prior": (typical[n], SPREAD * typical[n]),
            },
        }

    def problem(self, way: str) -> pi.Problem:
        declared = {name: self.declarations[way](name) for name in self.model.typical}
        return self.model.problem(self.data, declared)

    def error_of(self, fit: pi.Fit) -> float:
        """Return the root-mean-square error of prediction at fresh conditions, in sigmas."""
        values = pd.Series(fit.values.to_numpy(), self.truth.index)
        with np.errstate(all="ignore"):
            found, true = (self.model.exact(each, self.fresh) for each in (values, self.truth))
        return float(np.sqrt(np.mean(((found - true) / self.sigma).to_numpy() ** 2)))

    def is_within_noise(self, fit: pi.Fit, least: float) -> bool:
        fixed, excess = max(len(fit.values) - len(fit.estimated), 1), fit.objective - least
        if self.model.sigma_is_known:
            return excess <= stats.chi2.ppf(NOISE_LEVEL, fixed)
        freedom = len(fit.residuals) - len(fit.values)
        return excess / fixed <= least / freedom * stats.f.ppf(NOISE_LEVEL, fixed, freedom)


def judged(rivals: int, item: tuple[str, int]) -> list[dict[str, Any]]:
    """Return one row for each way of starting, and for each rival."""
    name, seed = item
    draw = Draw(name, seed)
    return [{"model": name, "seed": seed} | row for row in _rows(draw, seed < rivals)]


def _rows(draw: Draw, with_rivals: bool) -> Iterator[dict[str, Any]]:
    untold = draw.problem("untold")
    truth = pd.Series(draw.truth.to_numpy(), untold.parameters.index)
    # Started at the truth, so that the full fit is no easy mark.
    least = pi.estimate(untold, method="lm", start=truth).objective
    under_prior = pi.estimate(draw.problem("prior"), method="lm").intervals()
    for way in ("told", "untold", "threefold", "zero"):
        began = time.process_time()
        try:
            fit = pi.identify(draw.problem(way)).fit
        except Exception as error:
            yield {"way": way, "crash": repr(error), "fits": False}
            continue
        seconds, ends = time.process_time() - began, fit.total_intervals()
        widths = (ends.upper - ends.lower) / (under_prior.upper - under_prior.lower)
        own = truth[ends.index]
        yield {
            "way": way,
            "seconds": seconds,
            "size": len(ends),
            "held": own.between(ends.lower, ends.upper).sum(),
            "held conditionally": own.between(*fit.intervals().T.to_numpy()).sum(),
            "widths": widths.dropna().tolist(),
            "fits": draw.is_within_noise(fit, least),
            "error": draw.error_of(fit) if with_rivals else np.nan,
        }
    calls = {each: partial(pi.identify, procedure=each) for each in RIVALS}
    for way, call in (calls | {"everything": pi.estimate}).items() if with_rivals else ():
        try:
            result = call(untold)
            yield {"way": way, "error": draw.error_of(getattr(result, "fit", result))}
        except Exception as error:
            yield {"way": way, "crash": repr(error)}


def summed(rows: pd.DataFrame) -> pd.Series:
    """Return one model's row of the table."""
    model, of = MODELS[rows.name], dict(list(rows.groupby("way")))
    told, untold = of["told"], of["untold"]
    times = [each["seconds"] for each in of.values() if each["seconds"].notna().any()]
    errors = {
        way: f"{of[way]['error'].median():.2f}"
        for way in ("untold", *RIVALS, "everything")
        if way in of
    }
    return pd.Series(
        {
            "parameters": len(model.typical),
            "estimated": f"{told['size'].median():g}",
            "told": f"{100 * told['held'].sum() / told['size'].sum():.1f}",
            "conditional": f"{100 * told['held conditionally'].sum() / told['size'].sum():.0f}",
            "width": f"{np.median(told['widths'].dropna().sum()):.2f}",
            "untold": f"{100 * untold['held'].sum() / untold['size'].sum():.1f}",
            **{way: f"{100 * of[way]['fits'].mean():.0f}" for way in ("threefold", "zero")},
            "slowest": f"{max(each.max() / each.median() for each in times):.1f}",
            "seconds": f"{untold['seconds'].median():.2f}",
            "crashes": rows["crash"].count(),
            "optimal": errors.pop("untold"),
            **errors,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--rivals", type=int, default=20, help="draws on which the others run too")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--keep", help="a CSV file for every draw's row")
    options, tables = parser.parse_args(), []
    for name in options.models:
        items = [(name, seed) for seed in range(options.draws)]
        pi.identify(Draw(*items[0]).problem("told"))  # So that no draw is timed with the imports.
        outcomes = run_tasks(judged, options.rivals, items, workers=options.workers, label=name)
        failed = [{"model": name, "way": "", "crash": o.error} for o in outcomes if not o.ok]
        rows = [row for outcome in outcomes for row in outcome.value or ()]
        tables.append(pd.DataFrame([{"crash": None} | row for row in rows + failed]))
        if options.keep:
            pd.concat(tables).to_csv(options.keep, index=False)
        summary = tables[-1].groupby("model").apply(summed, include_groups=False)
        print(summary.to_string(header=len(tables) == 1, index_names=False), flush=True)
        for crash in tables[-1]["crash"].dropna().unique():
            print("   ", crash)


if __name__ == "__main__":
    main()
