"""The problems of the speed benchmark, each written once for Pyomo and once as plain functions."""

import os
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from peers import Experiment, collocated, labelled, network, network_experiments
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import pyomo_ident as pi
from support.models import ode

ROOT = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("PYOMO_IDENT_REFERENCE_DATA", ROOT.parent / "shared" / "data"))


class Run(NamedTuple):
    """One experiment or operating point. `observed` has a row a time, and NaN where unmeasured."""

    start: Any
    inputs: Any
    times: np.ndarray
    observed: np.ndarray
    sigma: Any


@dataclass
class Case:
    """`slopes(t, x, p, inputs)` takes numbers or CasADi symbols. `readout` maps x to outputs."""

    problem: Callable[[], pi.Problem]
    experiments: Callable[[], list[Experiment]]
    slopes: Callable[..., list[Any]]
    readout: np.ndarray
    runs: list[Run]
    start: np.ndarray
    bounds: tuple[Any, Any]
    steady: bool = False


def network_case(experiments: int) -> Case:
    table = network.data(experiments)
    runs = [
        Run(
            [*r[["a", "b"]].iloc[0], 0, 0, 0, 0],
            [r["T"].iloc[0]],
            r.time.values,
            r[network.SPECIES].values,
            network.SIGMA,
        )
        for _, r in table.groupby("run")
    ]
    return Case(
        lambda: network.problem(table),
        lambda: network_experiments(table),
        lambda t, x, p, u: network.slopes(x, p, u[0]),
        np.eye(6),
        runs,
        network.START,
        network.BOUNDS,
    )


def _single_run(
    build: Callable[[], Any],
    table: pd.DataFrame,
    outputs: dict[str, tuple[str, Any]],
    parameters: dict[str, tuple[float, float]],
    elements: int,
    log: bool = False,
) -> dict[str, Any]:
    """Return a case's Pyomo side. Each output is a component's name and its sigma."""

    def problem() -> pi.Problem:
        declared = [
            pi.Parameter(name, bounds=bounds, log=log) for name, bounds in parameters.items()
        ]
        measured = {column: pi.Output(*output) for column, output in outputs.items()}
        return pi.Problem(build(), table, declared, measured, time="time")

    def model() -> Any:
        from pyomo.contrib.parmest.utils import convert_params_to_vars

        m = convert_params_to_vars(
            collocated(build(), table.time, elements), list(parameters), True
        )
        for name, bounds in parameters.items():
            m.component(name).bounds = bounds
        measured = [
            (
                m.find_component(name.replace("*", repr(row.time))),
                row[column],
                row.get(sigma, sigma),
            )
            for column, (name, sigma) in outputs.items()
            for _, row in table.dropna(subset=column).astype(object).iterrows()
        ]
        return labelled(m, [m.component(name) for name in parameters], measured)

    sigma = np.column_stack([np.ones(len(table)) * table.get(s, s) for _, s in outputs.values()])
    m = build()
    return {
        "problem": problem,
        "experiments": lambda: [Experiment(model)],
        "start": np.array([pyo.value(m.component(name)) for name in parameters]),
        "bounds": tuple(np.transpose(list(parameters.values()))),
        "runs": [Run(None, [], table.time.values, table[list(outputs)].values, sigma)],
    }


def _starting_at(case: Case, start: list[float]) -> Case:
    case.runs = [case.runs[0]._replace(start=start)]
    return case


def pinene_case() -> Case:
    table, names = pd.read_csv(REFERENCE / "cops" / "pinene.csv"), [f"y{i}" for i in range(1, 6)]
    rates, start = {f"p{i}": 1e-4 for i in range(1, 6)}, [100, 0, 0, 0, 0]

    def slopes(t: Any, y: Any, p: Any, _: Any = None) -> list[Any]:
        exchange = p[3] * y[2] - p[4] * y[4]
        formed = p[1] * y[0] - p[2] * y[2] - exchange
        return [-(p[0] + p[1]) * y[0], p[0] * y[0], formed, p[2] * y[2], exchange]

    def rule(m: Any, t: Any) -> list[Any]:
        return slopes(t, [m.component(n)[t] for n in names], [m.component(n) for n in rates])

    pyomo_side = _single_run(
        lambda: ode(rule, dict(zip(names, start, strict=True)), rates, table.time.max()),
        table,
        {name: (f"{name}[*]", 1.0) for name in names},
        dict.fromkeys(rates, (0, 1)),
        40,
    )
    return _starting_at(Case(slopes=slopes, readout=np.eye(5), **pyomo_side), start)


def longhi_case(spread: float = 10.0) -> Case:
    """The three parameters that are D-optimal at the start."""
    folder, saturation, inlet = ROOT / "flowsheets" / "longhi", 0.00730385, 0.263212

    def slopes(t: Any, x: Any, p: Any, _: Any) -> list[Any]:
        (X, S, E, C, G), (mu1, s_f, e_f) = x, p
        aerobic, on_lactose = C / (1e-4 + C), S / (20 + S) * X
        rf, ro, re = (
            mu1 * on_lactose,
            0.06 * on_lactose * aerobic,
            0.16 * E / (4.26 + E) * X * aerobic,
        )
        q = 140 * (saturation * G / inlet - C)
        uptake = [-s_f * rf - 2.63 * ro, e_f * rf - 6.67 * re, q - 0.63 * ro - 6.2 * re]
        return [rf + ro + re, *uptake, 720 * (inlet - G) - 3 * q]

    starts = {"mu1": 0.6, "s_f": 2.44, "e_f": 0.85}
    outputs = {"biomass": ("X[*]", 0.5), "lactose": ("S[*]", 1.5), "ethanol": ("E[*]", 0.5)}
    pyomo_side = _single_run(
        runpy.run_path(str(folder / "model.py"))["build"],
        pd.read_csv(folder / "data.csv"),
        outputs | {"oxygen": ("oxygen[*]", 3.0)},
        {name: (value / spread, value * spread) for name, value in starts.items()},
        120,
        log=spread > 10,
    )
    readout = np.diag([1, 1, 1, 100 / saturation, 0])[:4]
    case = Case(slopes=slopes, readout=readout, **pyomo_side)
    return _starting_at(case, [0.16, 48.9, 0, saturation, inlet])


def ecoli_case() -> Case:
    """Ten rate constants, on the flowsheet's synthetic data."""
    folder = ROOT / "flowsheets" / "ecoli"
    script, table = (
        SimpleNamespace(**runpy.run_path(str(folder / "model.py"))),
        pd.read_csv(folder / "data.csv"),
    )
    enzymes = "PTS PFK G6PDH PGDH PDH GAPDH ALDO pepCxylase PGM DAHPS"
    names, species = [f"rmax{enzyme}" for enzyme in enzymes.split()], list(script.INITIAL)

    def slopes(t: Any, x: Any, p: Any, _: Any) -> list[Any]:
        constants = SimpleNamespace(**script.NOMINAL | dict(zip(names, p, strict=True)))
        pools = dict(zip(species, x, strict=True))
        c = SimpleNamespace(**pools, **script.cometabolites(t))
        made = {
            s: script.GROWTH_RATE * (script.FEED_GLUCOSE * (s == "glcex") - pools[s])
            for s in species
        }
        for coefficients, law in script.REACTIONS.values():
            rate = law(constants, c)
            for s, coefficient in coefficients.items():
                made[s] += coefficient * rate
        return list(made.values())

    measured = [name for name in table if name in species]
    pyomo_side = _single_run(
        script.build,
        table,
        {name: (f"c[*,{name}]", f"{name}_sigma") for name in measured},
        {name: (script.NOMINAL[name] / 10, script.NOMINAL[name] * 10) for name in names},
        60,
    )
    readout = np.eye(len(species))[[species.index(name) for name in measured]]
    case = Case(slopes=slopes, readout=readout, **pyomo_side)
    return _starting_at(case, list(script.INITIAL.values()))


def _tank_balances(t: Any, c: Any, k: Any, inputs: Any) -> list[Any]:
    """Van de Vusse's reactions in two tanks, with 30% of the outflow sent back."""
    (flow, feed), balances = inputs, []
    inlet = [0.7 * (s == 0) * feed + 0.3 * c[4 + s] for s in range(4)]
    for tank in (c[:4], c[4:]):
        first, second, third = k[0] * tank[0], k[1] * tank[1], k[2] * tank[0] ** 2
        made = [-first - 2 * third, first - second, second, third]
        balances += [flow * (inlet[s] - tank[s]) + made[s] for s in range(4)]
        inlet = tank
    return balances


def steady_case(points: int = 1000) -> Case:
    rng, true, start = np.random.default_rng(0), [0.83, 1.67, 0.17], np.array([1.2, 1.0, 0.3])
    table = pd.DataFrame(rng.uniform([0.5, 5], [3, 10], (points, 2)), columns=["flow", "feed"])
    exact = [
        fsolve(lambda c, u: _tank_balances(0, c, true, u), np.ones(8), (u,))[4:]
        for u in table.values
    ]
    table[list("ABCD")] = exact + rng.normal(0, 0.02, (points, 4))

    def build() -> Any:
        m = pyo.ConcreteModel()
        m.k = pyo.Var(range(3), initialize=dict(enumerate(start)), bounds=(0, 50))
        m.flow, m.feed = pyo.Param(mutable=True, default=1), pyo.Param(mutable=True, default=1)
        m.c = pyo.Var(range(8), initialize=1.0)
        m.k.fix()
        balances = _tank_balances(0, list(m.c.values()), m.k, (m.flow, m.feed))
        m.balance = pyo.Constraint(range(8), rule=lambda m, i: balances[i] == 0)
        return m

    def problem() -> pi.Problem:
        m = build()
        outputs = {name: pi.Output(m.c[4 + s], 0.02) for s, name in enumerate("ABCD")}
        return pi.Problem(m, table, [m.k], outputs, {"flow": m.flow, "feed": m.feed})

    def model(row: np.ndarray) -> Any:
        m = build()
        m.flow, m.feed = row[:2]
        return labelled(m, list(m.k.values()), [(m.c[4 + s], row[2 + s], 0.02) for s in range(4)])

    runs = [Run(np.ones(8), row[:2], np.zeros(1), row[None, 2:], 0.02) for row in table.values]
    return Case(
        problem,
        lambda: [Experiment(model, row) for row in table.values],
        _tank_balances,
        np.eye(8)[4:],
        runs,
        start,
        (0, 50),
        steady=True,
    )


def _cascade_slopes(t: Any, x: Any, p: Any, inputs: Any) -> list[Any]:
    """A receptor and eight kinases, each of which binds the next a thousand times a minute."""
    dose, inhibitor = inputs
    slopes = [2 * dose * (1 - x[0]) - 0.5 * x[0]] + [0] * 24
    for tier in range(8):
        enzyme, idle, bound, active = range(3 * tier, 3 * tier + 4)
        binding = 1e3 * x[enzyme] * x[idle] - 2e3 * x[bound]
        turnover = p[tier] * x[bound] / (1 + inhibitor * int(tier % 3 == 1))
        reset = p[8 + tier] * x[active] / (0.3 + x[active])
        slopes[enzyme] += turnover - binding
        slopes[idle] += reset - binding
        slopes[bound] += binding - turnover
        slopes[active] += turnover - reset
    return slopes


def cascade_case(experiments: int = 30, spread: float = 10.0) -> Case:
    """A stiff signalling cascade of 25 states and 16 parameters, with synthetic data."""
    rng, times = np.random.default_rng(0), np.array([0.2, 0.5, 1, 2, 3, 5, 8, 12, 20, 30])
    true = np.append(rng.uniform(3, 8, 8), rng.uniform(0.3, 0.8, 8))
    start, first = true * rng.uniform(0.6, 1.6, 16), [0.0, *[1.0, 0.0, 0.0] * 8]
    names, runs = [f"x{number}" for number in range(3, 25, 3)], []
    for inputs in 10 ** rng.uniform([-1.5, -1.5], [0.5, 0.5], (experiments, 2)):
        options = {"args": (true.tolist(), inputs), "rtol": 1e-7, "atol": 1e-9}
        exact = solve_ivp(_cascade_slopes, (0, 30), first, "LSODA", times, **options).y[3::3].T
        runs.append(Run(first, inputs, times, exact + rng.normal(0, 0.01, exact.shape), 0.01))
    table = pd.concat(
        pd.DataFrame(run.observed, columns=names).assign(
            time=times, run=n, dose=run.inputs[0], inhibitor=run.inputs[1]
        )
        for n, run in enumerate(runs)
    )

    def problem() -> pi.Problem:
        m = pyo.ConcreteModel()
        m.t, m.p = ContinuousSet(bounds=(0, 30)), pyo.Param(range(16), default=1.0, mutable=True)
        m.dose, m.inhibitor = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
        m.x = pyo.Var(range(25), m.t, initialize=lambda m, i, t: first[i])
        m.dx = DerivativeVar(m.x, wrt=m.t)
        m.x[:, 0].fix()

        @m.Constraint(range(25), m.t)
        def balance(m: Any, i: int, t: float) -> Any:
            x = [m.x[j, t] for j in range(25)]
            return m.dx[i, t] == _cascade_slopes(t, x, m.p, (m.dose, m.inhibitor))[i]

        parameters = [
            pi.Parameter(m.p[n], value, bounds=(value / spread, value * spread), log=spread > 10)
            for n, value in enumerate(start)
        ]
        outputs = {name: pi.Output(m.x[int(name[1:]), :], 0.01) for name in names}
        inputs = {"dose": m.dose, "inhibitor": m.inhibitor}
        return pi.Problem(m, table, parameters, outputs, inputs, time="time", experiment="run")

    return Case(
        problem,
        list,
        _cascade_slopes,
        np.eye(25)[3::3],
        runs,
        start,
        (start / spread, start * spread),
    )


CASES: dict[str, Callable[[], Case]] = {
    **{f"network-{n}": lambda n=n: network_case(n) for n in (2, 20, 200, 2000)},
    "pinene": pinene_case,
    "longhi": longhi_case,
    "ecoli": ecoli_case,
    "cascade": cascade_case,
    "steady-1000": steady_case,
}
WIDE_CASES: dict[str, Callable[[], Case]] = {
    "longhi": lambda: longhi_case(spread=100),
    "cascade": lambda: cascade_case(spread=100),
}
"""With bounds over four decades, and the parameters estimated in logarithms."""
