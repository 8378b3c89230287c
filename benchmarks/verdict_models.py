"""The models on which `identify` is judged. Their data are synthetic, from NumPy and SciPy.

Each law is written once, over a namespace of values, and serves both Pyomo and the truth.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import odeint

import pyomo_ident as pi


@dataclass(frozen=True)
class Model:
    """A law with its typical values, its experiments and its noise.

    Attributes
    ----------
    law
        ``law(v, exp)`` gives the outputs by name, or with `states` their slopes in order.
    conditions
        The range of each input. A state's name gives that of its initial value.
    rates
        The parameters that a user who knew nothing might start at zero.
    """

    kind: str
    typical: Mapping[str, float]
    law: Callable[[Any, Callable], Any]
    sigma: Mapping[str, float]
    conditions: Mapping[str, tuple[float, float]]
    runs: int
    rates: Sequence[str]
    states: Mapping[str, float] = field(default_factory=dict)
    times: Sequence[float] = ()
    sigma_is_known: bool = True

    def design(self, rng: np.random.Generator) -> pd.DataFrame:
        """Spread the runs over the conditions, in a Latin hypercube."""
        columns = {
            name: low + (high - low) * (rng.permutation(self.runs) + rng.random()) / self.runs
            for name, (low, high) in self.conditions.items()
        }
        table = pd.DataFrame(columns, range(self.runs)).add_prefix("set ")
        if not self.states:
            return table
        return table.assign(run=table.index).merge(pd.DataFrame({"time": self.times}), "cross")

    def exact(self, values: Mapping[str, float], design: pd.DataFrame) -> pd.DataFrame:
        """Return the outputs without noise."""
        if not self.states:
            inputs = {name: design[f"set {name}"] for name in self.conditions}
            return pd.DataFrame(self.law(SimpleNamespace(**values, **inputs), np.exp))
        parts = []
        for _, rows in design.groupby("run"):
            given = {**self.states, **{n: rows[f"set {n}"].iloc[0] for n in self.conditions}}
            v = SimpleNamespace(**values, **given)

            def slopes(x: np.ndarray, _: float, v: Any = v) -> Any:
                vars(v).update(zip(self.states, x, strict=True))
                return self.law(v, np.exp)

            first = [given[name] for name in self.states]
            path = odeint(slopes, first, [0, *self.times], rtol=1e-8, atol=1e-11, mxstep=10**5)
            parts.append(pd.DataFrame(path[1:], rows.index, list(self.states)))
        return pd.concat(parts)[list(self.sigma)]

    def problem(self, data: pd.DataFrame, declared: Mapping[str, dict]) -> pi.Problem:
        m = pyo.ConcreteModel()
        constants = [*self.typical, *(n for n in self.conditions if n not in self.states)]
        m.v = pyo.Param(constants, initialize=1.0, mutable=True)
        known = {name: m.v[name] for name in constants}
        parameters = [pi.Parameter(m.v[name], **each) for name, each in declared.items()]
        if self.states:
            m.t = ContinuousSet(bounds=(0, self.times[-1]))
            m.x = pyo.Var(list(self.states), m.t)
            m.dx = DerivativeVar(m.x, wrt=m.t)
            for name, value in self.states.items():
                m.x[name, 0].fix(value)

            @m.Constraint(list(self.states), m.t)
            def balance(m: Any, name: str, t: float) -> Any:
                v = SimpleNamespace(**{n: m.v[n] for n in constants})
                vars(v).update({n: m.x[n, t] for n in self.states})
                return m.dx[name, t] == self.law(v, pyo.exp)[list(self.states).index(name)]

            known |= {name: m.x[name, 0] for name in self.states}
            measured, keys = (
                {n: m.x[n, :] for n in self.sigma},
                {"time": "time", "experiment": "run"},
            )
        else:
            formulas = self.law(SimpleNamespace(**known), pyo.exp)
            m.y = pyo.Expression(list(formulas), initialize=formulas)
            measured, keys = {name: m.y[name] for name in self.sigma}, {}
        outputs = {
            name: pi.Output(measured[name], sigma if self.sigma_is_known else None)
            for name, sigma in self.sigma.items()
        }
        inputs = {f"set {name}": known[name] for name in self.conditions}
        return pi.Problem(m, data, parameters, outputs, inputs, **keys)


def _surface_reaction(v: Any, exp: Callable) -> Any:
    cold = 450 / v.T - 1
    a, b = v.Ka * exp(v.Ha * cold) * v.a, v.Kb * v.b
    return {"rate": v.k * exp(-v.E * cold) * a * b / (1 + a + b + v.Kc * v.c) ** 2}


def _exchanger(v: Any, exp: Callable) -> Any:
    resistance = v.fouling + 1 / (v.h * v.flow**v.power)
    units = v.area / resistance / (v.flow * v.cp)
    return {"outlet": 400 - (400 - v.inlet) * exp(-units)}


def _decays(v: Any, exp: Callable) -> Any:
    return {"y": v.a * exp(-v.u * v.x) + v.b * exp(-v.v * v.x) + v.c * exp(-v.w * v.x)}


def _stirred_tank(v: Any, exp: Callable) -> Any:
    k1, k2 = (k * exp(-e * (350 / v.T - 1)) * v.tau for k, e in ((v.k1, v.E1), (v.k2, v.E2)))
    return {"A": 1 / (1 + k1), "B": k1 / (1 + k1) / (1 + k2)}


def _spectrum(v: Any, exp: Callable) -> Any:
    bands = [(getattr(v, f"h{n}"), (v.x - n) / getattr(v, f"w{n}")) for n in range(20)]
    return {"y": sum(height / (1 + distance**2) for height, distance in bands)}


def _fermentation(v: Any, _: Callable) -> Any:
    growth = v.mu * v.S / (v.Ks + v.S + v.S**2 / v.Ki) / (1 + v.P / v.Kp) * v.X
    made = v.alpha * growth + v.beta * v.X * v.S / (1 + v.S)
    return [growth - v.kd * v.X, -growth / v.Y - made, made]


def _chemostat(v: Any, _: Callable) -> Any:
    growth, upkeep = v.mu * v.S / (v.Ks + v.S) * v.X, v.m * v.X * v.S / (0.1 + v.S)
    return [
        growth - (v.D + v.kd) * v.X,
        v.D * (v.feed - v.S) - growth / v.Y - upkeep,
    ]


def _enzyme(v: Any, _: Callable) -> Any:
    binding = v.on * v.E * v.S - v.off * v.C
    return [
        -binding,
        v.cat * v.C - binding - v.decay * v.E,
        binding - v.cat * v.C,
        v.gain * v.cat * v.C,
    ]


def _tanks(v: Any, _: Callable) -> Any:
    x = [getattr(v, f"x{n}") for n in range(6)]
    flows = [0, *(getattr(v, f"move{n}") * x[n] for n in range(5)), 0]
    return [flows[n] - flows[n + 1] - getattr(v, f"leak{n}") * x[n] for n in range(6)]


def _pools(v: Any, _: Callable) -> Any:
    x = [getattr(v, f"x{n}") for n in range(4)]
    net = [getattr(v, f"on{n}") * x[n] - getattr(v, f"back{n}") * x[n + 1] for n in range(3)]
    flows = [0, *net, 0]
    return [flows[n] - flows[n + 1] - getattr(v, f"leak{n}") * x[n] for n in range(4)]


def _isotherm(v: Any, exp: Callable) -> Any:
    pressure = v.P * exp(v.heat * (300 / v.T - 1))
    strong, weak = v.b1 * pressure, v.b2 * pressure
    return {"loading": v.q1 * strong / (1 + strong) + v.q2 * weak / (1 + weak) + v.henry * v.P}


def _jacketed_vessel(v: Any, _: Callable) -> Any:
    exchange = v.U * v.area * (v.wall - v.liquid)
    return [(v.share * v.power - exchange - v.loss * v.wall) / v.Cw, exchange / v.Cl]


def _numbered(stem: str, values: Sequence[float]) -> dict[str, float]:
    return {f"{stem}{n}": value for n, value in enumerate(values)}


_TANKS = _numbered("move", [0.8, 0.6, 0.7, 0.5, 0.6]) | _numbered("leak", [0.1] * 5 + [0.4])
_POOLS = _numbered("on", [0.7, 0.5, 0.6]) | _numbered("back", [0.1, 0.05, 0.1])
_POOLS |= _numbered("leak", [0.05, 0.1, 0.05, 0.1])
_HEIGHTS = _numbered("h", [1 + n * 7 % 5 for n in range(20)])

MODELS = {
    "stirred tank": Model(
        "steady, sigma unknown",
        {"k1": 0.5, "k2": 0.1, "E1": 12.0, "E2": 16.0},
        _stirred_tank,
        {"A": 0.02, "B": 0.02},
        {"T": (340, 360), "tau": (0.5, 6)},
        8,
        ["k1", "k2", "E1", "E2"],
        sigma_is_known=False,
    ),
    "heat exchanger": Model(
        "steady, tied",
        {"area": 2.0, "cp": 2.5, "h": 1.5, "power": 0.7, "fouling": 0.2},
        _exchanger,
        {"outlet": 0.5},
        {"flow": (0.5, 3), "inlet": (290, 320)},
        12,
        ["fouling", "power"],
    ),
    "surface reaction": Model(
        "steady",
        {"k": 4.0, "E": 10.0, "Ka": 1.2, "Kb": 0.8, "Kc": 0.5, "Ha": 4.0},
        _surface_reaction,
        {"rate": 0.01},
        {"a": (0.3, 2), "b": (0.3, 2), "c": (0, 0.6), "T": (430, 470)},
        16,
        ["k", "E", "Kc", "Ha"],
    ),
    "three decays": Model(
        "steady, sloppy",
        {"a": 5.0, "b": 3.0, "c": 1.0, "u": 2.0, "v": 0.6, "w": 0.15},
        _decays,
        {"y": 0.05},
        {"x": (0.05, 6)},
        24,
        ["a", "b", "c"],
    ),
    "spectrum": Model(
        "steady",
        _HEIGHTS | _numbered("w", [0.6] * 20),
        _spectrum,
        {"y": 0.15},
        {"x": (-1, 20)},
        90,
        list(_HEIGHTS),
    ),
    "fermentation": Model(
        "batch",
        {
            "mu": 0.4,
            "Ks": 2.0,
            "Ki": 80.0,
            "Kp": 20.0,
            "Y": 0.4,
            "alpha": 1.5,
            "beta": 0.05,
            "kd": 0.01,
        },
        _fermentation,
        {"X": 0.2, "S": 0.8, "P": 0.5},
        {"S": (25, 35)},
        1,
        ["alpha", "beta", "kd"],
        {"X": 0.3, "S": 30.0, "P": 0.0},
        np.linspace(2, 24, 12),
    ),
    "chemostat": Model(
        "continuous",
        {"mu": 0.5, "Ks": 1.0, "Y": 0.5, "kd": 0.02, "m": 0.03},
        _chemostat,
        {"X": 0.15, "S": 0.15},
        {"D": (0.05, 0.3), "feed": (8, 12)},
        2,
        ["kd", "m"],
        {"X": 3.0, "S": 2.0},
        np.linspace(3, 24, 8),
    ),
    "enzyme": Model(
        "stiff, nearly tied",
        {"on": 2000.0, "off": 3000.0, "cat": 40.0, "decay": 0.1, "gain": 1.0},
        _enzyme,
        {"P": 0.03},
        {"S": (0.5, 5)},
        3,
        ["cat", "decay"],
        {"S": 1.0, "E": 0.02, "C": 0.0, "P": 0.0},
        np.linspace(1, 8, 8),
    ),
    "chain of tanks": Model(
        "linear compartments",
        _TANKS,
        _tanks,
        dict.fromkeys(_numbered("x", range(6)), 3.0),
        {},
        1,
        list(_TANKS),
        _numbered("x", [180, 140, 110, 90, 60, 40]),
        np.linspace(0.5, 8, 12),
    ),
    "four pools": Model(
        "linear compartments",
        _POOLS,
        _pools,
        dict.fromkeys(_numbered("x", range(4)), 2.0),
        {},
        1,
        list(_POOLS),
        _numbered("x", [120, 30, 0, 0]),
        np.linspace(0.5, 10, 15),
    ),
}

# These two took no part in designing the procedure.
MODELS["isotherm"] = Model(
    "steady",
    {"q1": 2.0, "b1": 5.0, "q2": 3.0, "b2": 0.4, "heat": 8.0, "henry": 0.03},
    _isotherm,
    {"loading": 0.04},
    {"P": (0.05, 6), "T": (285, 325)},
    20,
    ["q1", "q2", "heat", "henry"],
)
MODELS["jacketed vessel"] = Model(
    "dynamic, tied",
    {"U": 0.8, "area": 1.5, "Cw": 2.0, "Cl": 8.0, "loss": 0.15, "share": 0.9},
    _jacketed_vessel,
    {"wall": 0.4, "liquid": 0.4},
    {"power": (5, 15)},
    2,
    ["U", "loss", "share"],
    {"wall": 0.0, "liquid": 0.0},
    np.linspace(2, 30, 8),
)
