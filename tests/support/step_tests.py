"""Step tests that use every way to declare an experiment at once, and their closed form."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ident as pi
from support.experiments import one_state

TRUTH = {"k@old": 0.5, "k@new": 0.8, "delay": 1.4}
SIGMA, LIMIT = 0.02, 0.3
_TIMES = np.array([-np.inf, 0, 1, 2, 3, 4, 6, np.inf])
_RUNS = {"a": ("old", 0.1, 1.0), "b": ("new", 0.5, 0.2), "c": ("old", 0.4, 0.5)}


def build():
    """x' = u - k x, and a stream of 0.5 that joins after a delay."""
    joined = one_state(lambda m, t: m.u[t] + pyo.Expr_if(t >= m.delay, 0.5, 0) - m.k * m.x[t])
    return joined({"k": 0.6, "delay": 1.8})


def exact(t, k, delay, before, after):
    """From the steady state under `before`, u steps to `after` at 0, and 1 is added at 3."""
    since = [np.maximum(t - start, 0) for start in (0, delay, 3)]
    steps = (after - before) * -np.expm1(-k * since[0]) + 0.5 * -np.expm1(-k * since[1])
    return (before + steps) / k + (t >= 3) * np.exp(-k * since[2])


def data(seed=0):
    tables, rng = [], np.random.default_rng(seed)
    for run, (lot, before, after) in _RUNS.items():
        x = exact(_TIMES, TRUTH[f"k@{lot}"], TRUTH["delay"], before, after)
        x = x + SIGMA * rng.standard_normal(len(x))
        columns = {"run": run, "lot": lot, "time": _TIMES, "u": np.where(_TIMES < 0, before, after)}
        columns |= {
            "dose": 1.0 * (_TIMES == 3),
            "x": np.where(x < LIMIT, f"<{LIMIT}", x.astype(str)),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def problem(route="auto", dose=1.0):
    parameters = [
        pi.Parameter("k", bounds=(0.1, 3), per="lot"),
        pi.Parameter("delay", bounds=(0.2, 5)),
    ]
    return pi.Problem(
        build(),
        pi.DataFile(data().assign(dose=lambda table: dose * table["dose"]), below_limit="censored"),
        parameters,
        {"x": pi.Output("x", SIGMA)},
        {"u": "u", "dose": pi.Input("x", "add")},
        "time",
        "run",
        initial="steady",
        mesh=pi.Mesh(route=route),
    )
