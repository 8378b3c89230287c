"""Small models and problems, built in a line."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ident as pi


def regression(formula, data, starts, sigma=None, implicit=False, **options):
    """Fit the column y by ``formula(m)``. Every other column is an input of the same name.

    A start is a number, or the keywords of a `Parameter`.
    """
    data, m = pd.DataFrame(data), pyo.ConcreteModel()
    inputs = [name for name in data if name not in ("y", "sigma", options.get("experiment"))]
    for name in inputs:
        m.add_component(name, pyo.Param(initialize=1.0, mutable=True))
    for name in starts:
        m.add_component(name, pyo.Var())
    if implicit:
        m.y = pyo.Var()
        m.definition = pyo.Constraint(expr=m.y == formula(m))
    else:
        m.y = pyo.Expression(expr=formula(m))
    parameters = [
        pi.Parameter(name, **start) if isinstance(start, dict) else pi.Parameter(name, start)
        for name, start in starts.items()
    ]
    outputs = {"y": pi.Output(m.y, sigma)}
    return pi.Problem(m, data, parameters, outputs, {name: name for name in inputs}, **options)


def ode(slopes, starts, constants, end=10.0, **variable):
    """A model with the states `starts` and the Params `constants`; ``slopes(m, t)`` is a list."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    for name, value in constants.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in starts.items():
        m.add_component(name, pyo.Var(m.t, **variable))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
        m.component(name)[0].fix(value)
    if slopes is not None:
        add_balances(m, slopes, list(starts))
    return m


def add_balances(m, slopes, names):
    def balance(m, number, t):
        return m.component(f"d{names[number]}")[t] == slopes(m, t)[number]

    m.balance = pyo.Constraint(range(len(names)), m.t, rule=balance)


def series_model(k1=1.0, k2=0.4, **variable):
    """A -> B -> C, from A = 1."""

    def slopes(m, t):
        return [-m.k1 * m.A[t], m.k1 * m.A[t] - m.k2 * m.B[t]]

    return ode(slopes, {"A": 1.0, "B": 0.0}, {"k1": k1, "k2": k2}, **variable)


def series_exact(times, k1=0.7, k2=0.25, a0=1.0):
    times = np.asarray(times, dtype=float)
    a = a0 * np.exp(-k1 * times)
    b = k1 / (k2 - k1) * (a - a0 * np.exp(-k2 * times))
    return pd.DataFrame({"time": times, "A": a, "B": b})


def series_data(times=range(1, 11), noise=0.01, seed=0, **truth):
    table = series_exact(times, **truth)
    table[["A", "B"]] += np.random.default_rng(seed).normal(0, noise, (len(table), 2))
    return table


def series_problem(data=None, model=None, sigma=0.01, parameters=("k1", "k2"), **options):
    m = series_model() if model is None else model
    outputs = {name: pi.Output(name, sigma) for name in "AB"}
    data = series_data() if data is None else data
    return pi.Problem(m, data, parameters, outputs, time="time", **options)
