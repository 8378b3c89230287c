"""Continuous ethanol fermenter with substrate and product inhibition. Units: g, L, h."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

FEED_SUBSTRATE = 100.0


def build() -> pyo.ConcreteModel:
    """Return the fermenter, at its steady state for a dilution rate of 0.1 /h."""
    m = pyo.ConcreteModel(name="Aiba fermenter")
    m.t = ContinuousSet(bounds=(0, 100))

    m.mumax = pyo.Param(initialize=0.3052, mutable=True, doc="largest growth rate")
    m.Ks = pyo.Param(initialize=2.316, mutable=True, doc="saturation constant")
    m.K1 = pyo.Param(initialize=0.008, mutable=True, doc="inhibition by substrate")
    m.K2 = pyo.Param(initialize=0.028, mutable=True, doc="inhibition by ethanol")
    m.Yps = pyo.Param(initialize=0.445, mutable=True, doc="ethanol per substrate")
    m.Yxs = pyo.Param(initialize=0.026, mutable=True, doc="cells per substrate")
    m.D = pyo.Param(m.t, default=0.1, mutable=True, doc="dilution rate")

    m.S = pyo.Var(m.t, initialize=41.399, doc="substrate")
    m.P = pyo.Var(m.t, initialize=26.078, doc="ethanol")
    m.X = pyo.Var(m.t, initialize=1.524, doc="cells")
    m.dS, m.dP, m.dX = DerivativeVar(m.S), DerivativeVar(m.P), DerivativeVar(m.X)
    for state in (m.S, m.P, m.X):
        state[0].fix()

    @m.Expression(m.t)
    def mu(m: pyo.ConcreteModel, t: float) -> Any:
        return m.mumax * m.S[t] / (m.Ks + m.S[t]) * pyo.exp(-m.K1 * m.S[t] - m.K2 * m.P[t])

    m.uptake = pyo.Expression(m.t, rule=lambda m, t: m.mu[t] * m.X[t] / m.Yxs)
    m.substrate_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == m.D[t] * (FEED_SUBSTRATE - m.S[t]) - m.uptake[t]
    )
    m.ethanol_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dP[t] == m.Yps * m.uptake[t] - m.D[t] * m.P[t]
    )
    m.cell_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == (m.mu[t] - m.D[t]) * m.X[t])
    return m
