"""Enzymatic hydrolysis of cassava starch, by any of Silveira's (2015) fourteen rate laws.

Starch S, released sugar G and enzyme E are normalised. Time is in hours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import exp, sinh, sqrt


class Law(NamedTuple):
    name: str
    starts: tuple[float, ...]  # of k1, k2, ...
    rate: Callable[[Any, Any, Any, float], Any]  # of the model, S, G and t


def substrate_and_product_inhibition(m: Any, S: Any, G: Any, t: float) -> Any:
    return m.k1 * S * m.E / (m.k2 * (1 + G / m.k3) + S**2 / m.k4 + S)


def holtzapple(m: Any, S: Any, G: Any, t: float) -> Any:
    free_starch = (S - m.E - m.k2 + sqrt((m.k2 + m.E - S) ** 2 + 4 * m.k2 * S)) / 2
    return m.k1 * S * m.E / (m.k2 + free_starch + m.k3 * m.E)


def gaussian_tail(m: Any, S: Any, G: Any, t: float) -> Any:
    z = (m.k2 + t) / m.k3
    return 2 * m.k1 * z / m.k3 * exp(-(z**2)) * m.E**m.k4


LAWS = {
    1: Law("Michaelis-Menten", (0.04, 1.0), lambda m, S, G, t: m.k1 * S / (S + m.k2) * m.E),
    2: Law("Tait", (0.04, 0.5, 0.5, 5.0), substrate_and_product_inhibition),
    3: Law(
        "Polakovic (a)",
        (0.04, 0.5, 0.5),
        lambda m, S, G, t: m.k1 * S * m.E / (m.k2 * (1 + G / m.k3) + S),
    ),
    4: Law("Polakovic (b)", (0.04, 0.5, 0.5, 5.0), substrate_and_product_inhibition),
    5: Law("Humphrey", (0.04, 1.5, 1.0), lambda m, S, G, t: m.k1 * S**m.k2 * m.E / (m.E + m.k3)),
    6: Law("Wald", (0.04, 1.0), lambda m, S, G, t: m.k1 * S * m.E / (m.k2 + m.E)),
    7: Law("Fan and Lee", (1e-4, 0.04, 1.0), lambda m, S, G, t: m.k1 + m.k2 * S * m.E / (m.k3 + S)),
    8: Law("Huang", (0.04, 1.0, 0.5), lambda m, S, G, t: m.k1 * S * m.E / (m.k2 + S + m.k3 * m.E)),
    9: Law("Holtzapple", (0.04, 1.0, 0.5), holtzapple),
    10: Law(
        "Gompertz", (0.02, 1.0, 5.0), lambda m, S, G, t: m.k1 * exp(-exp(m.k2 - m.k3 * S)) * m.E
    ),
    11: Law(
        "Hyperbolic sines",
        (0.002, 1.0, 1e-5, 0.5),
        lambda m, S, G, t: (m.k1 / sinh(G**m.k2) + m.k3 / sinh(S**m.k4)) * m.E,
    ),
    12: Law("Population logistic", (0.3,), lambda m, S, G, t: m.k1 * S * G * (1 - G) * m.E),
    13: Law(
        "Exponential logistic",
        (0.02, 3.0, 8.0),
        lambda m, S, G, t: m.k1 / (1 + exp(m.k2 - m.k3 * S)) * m.E,
    ),
    14: Law("Silveira", (10.0, 80.0, 45.0, 0.5), gaussian_tail),
}


def build(*, law: int = 3) -> pyo.ConcreteModel:
    """Return the batch reactor with one rate law. Its parameters are `k1`, `k2` and so on."""
    if law not in LAWS:
        raise ValueError(f"There is no rate law {law!r}. Choose a number from 1 to {len(LAWS)}.")
    name, starts, rate = LAWS[law]
    m = pyo.ConcreteModel(name=f"Starch hydrolysis, {name}")
    m.t = ContinuousSet(bounds=(0, 55))
    for i, start in enumerate(starts, 1):
        m.add_component(f"k{i}", pyo.Param(initialize=start, mutable=True))
    m.E = pyo.Param(initialize=0.5, mutable=True, doc="enzyme")

    m.S = pyo.Var(m.t, initialize=1.0, doc="starch")
    m.G = pyo.Var(m.t, initialize=0.02, doc="released sugar; laws 11 and 12 cannot start at 0")
    m.dS, m.dG = DerivativeVar(m.S), DerivativeVar(m.G)
    m.S[0].fix()
    m.G[0].fix()

    m.rate = pyo.Expression(m.t, rule=lambda m, t: rate(m, m.S[t], m.G[t], t))
    m.starch_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.rate[t])
    m.sugar_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dG[t] == m.rate[t])
    return m
