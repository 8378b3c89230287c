"""Noisy inputs and reconciliation on synthetic data: coverage, faulty meters, and growth.

Usage: python benchmarks/plant_data.py {coverage,meters,growth} [--sets 500]
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pyomo_ident as pi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support import plants

SX, SY = 0.15, 0.05


def decay(data: pd.DataFrame, sx: float | None = SX) -> pi.Problem:
    return plants.curve_problem(plants.decay, data, sx, SY, a=3.0, b=1.0)


def coverage(sets: int) -> pd.DataFrame:
    """Per cent of 95% intervals that hold the truth. A fit that fails is a miss."""
    truth = pd.Series({"a": 5.0, "b": 0.7, "k": 0.5, "E": 4000.0})
    ways = ["noisy inputs", "taken as exact", "exact, with sigma estimated"]
    held, m = pd.DataFrame(0.0, ways, truth.index), plants.batch_model()
    inputs, outputs = {"T": m.T, "c0": m.c[0]}, {"c": pi.Output(m.c, 0.01)}
    for seed in range(sets):
        rows, runs = plants.decay_data(seed), plants.batch_data(seed, runs=6)
        plain = pi.Problem(m, runs, [m.k, m.E], outputs, inputs, "t", "run")
        for problems in (decay(rows), decay(rows, None)), (plants.batch_problem(runs, m), plain):
            noisy, exact = map(pi.estimate, problems)
            freedom = exact.degrees_of_freedom
            widened = special.stdtrit(freedom, 0.975) * np.sqrt(exact.objective / freedom)
            quantiles = [special.ndtri(0.975)] * 2 + [widened]
            for way, fit, quantile in zip(ways, [noisy, exact, exact], quantiles, strict=True):
                inside = abs(fit.values - truth[fit.estimated]) <= quantile * fit.std_errors
                held.loc[way, fit.estimated] += inside & fit.converged
    return 100 * held / sets


def meters(sets: int) -> pd.DataFrame:
    """On 30 streams and 14 nodes, with a sigma of 2%: per cent of alarms, and of faults found."""
    table = {}
    for rows in (1, 3):
        outcomes = []
        for seed in range(sets):
            rng, (incidence, flows) = np.random.default_rng(seed), plants.random_network(seed % 10)
            model, sigma = plants.network_model(incidence), 0.02 * flows
            readings = rng.normal(flows * rng.uniform(0.9, 1.1, (rows, 1)), sigma)
            clean = pi.reconcile(plants.network_problem(incidence, readings, sigma, model))
            meter = int(rng.choice(clean.redundant)[1:])
            readings[:, meter] += rng.choice([-5, 5]) * sigma[meter]
            faulty = pi.reconcile(plants.network_problem(incidence, readings, sigma, model))
            found, name = faulty.suspects, f"F{meter}"
            outcomes.append(
                {
                    "false suspect": bool(clean.suspects),
                    "any false alarm": bool(clean.suspects) or not clean.consistent,
                    "found": name in found,
                    "found alone": found == [name],
                    "found, if redundancy > 0.5": (
                        name in found if clean.quantities.redundancy[name] > 0.5 else np.nan
                    ),
                }
            )
        table[f"{rows} rows"] = 100 * pd.DataFrame(outcomes).astype(float).mean()
    return pd.DataFrame(table).T


def by_odrpack(data: pd.DataFrame) -> np.ndarray:
    """With exact derivatives, which make it faster than its differences do."""
    from odrpack import odr_fit

    found = odr_fit(
        lambda x, p: p[0] * np.exp(-p[1] * x),
        data.x.to_numpy(),
        data.y.to_numpy(),
        [3.0, 1.0],
        weight_x=SX**-2,
        weight_y=SY**-2,
        jac_beta=lambda x, p: np.exp(-p[1] * x) * np.array([np.ones(len(x)), -p[0] * x]),
        jac_x=lambda x, p: -p[0] * p[1] * np.exp(-p[1] * x),
    )
    return np.asarray(found.beta)


def growth(_: int) -> pd.DataFrame:
    """The least CPU time of three runs, from table to result, and the peak of allocations."""
    incidence, flows = plants.random_network(0)

    def network(rows: int) -> Callable[[], object]:
        readings = np.random.default_rng(0).normal(flows, 1.0, (rows, len(flows)))
        return lambda: pi.reconcile(plants.network_problem(incidence, readings, 1.0))

    def on_decay(job: Callable[[pd.DataFrame], object]) -> Callable[[int], Callable[[], object]]:
        return lambda rows: lambda data=plants.decay_data(0, rows): job(data)  # noqa: B008

    jobs = {
        "odrpack": on_decay(by_odrpack),
        "estimate": on_decay(lambda data: pi.estimate(decay(data))),
        "estimate, lm": on_decay(lambda data: pi.estimate(decay(data), method="lm")),
        "reconcile": on_decay(lambda data: pi.reconcile(decay(data))),
        "reconcile, 30 streams": network,
    }
    data, table = plants.decay_data(0, 1000), {}
    assert np.allclose(by_odrpack(data), pi.estimate(decay(data)).values, rtol=1e-4)
    for name, prepared in jobs.items():
        (fast, small), (slow, large) = (_cost(prepared(rows)) for rows in (1000, 10_000))
        table[name] = [fast, slow, slow / fast, small, large, large / small]
    columns = pd.MultiIndex.from_product([["seconds", "MB"], ["1,000 rows", "10,000", "ratio"]])
    return pd.DataFrame(table, columns).T


def _cost(job: Callable[[], object]) -> tuple[float, float]:
    seconds = []
    for _ in range(3):
        began = time.process_time()
        job()
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main() -> None:
    studies = {each.__name__: each for each in (coverage, meters, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=500)
    options = parser.parse_args()
    print(studies[options.study].__doc__)
    print(studies[options.study](options.sets).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
