"""A fed-batch culture with glucose shots, and a feed that starts on a threshold. Units: g, L, h."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build() -> pyo.ConcreteModel:
    """Return the culture. Its states are amounts, so that a shot is an addition to one."""
    m = pyo.ConcreteModel(name="Fed-batch culture")
    m.t = ContinuousSet(bounds=(0, 24))

    m.mumax = pyo.Param(initialize=0.35, mutable=True, doc="largest growth rate, at 30 C")
    m.Ks = pyo.Param(initialize=0.8, mutable=True, doc="saturation constant of glucose")
    m.Yxs = pyo.Param(initialize=0.5, mutable=True, doc="biomass per glucose")
    m.Q10 = pyo.Param(initialize=2.0, mutable=True, doc="factor on growth for 10 K more")
    m.lag = pyo.Param(initialize=1.5, mutable=True, doc="time before the inoculum grows")
    m.threshold = pyo.Param(initialize=4.0, mutable=True, doc="biomass in g that starts the pump")
    m.pump = pyo.Param(initialize=0.012, mutable=True, doc="the feed's flow")
    m.S_feed = pyo.Param(initialize=200.0, mutable=True, doc="glucose in the feed")
    m.T = pyo.Param(m.t, default=30.0, mutable=True, doc="temperature in C")

    m.biomass = pyo.Var(m.t, initialize=0.3)
    m.glucose = pyo.Var(m.t, initialize=10.0)
    m.V = pyo.Var(m.t, initialize=1.0, doc="volume")
    m.dbiomass, m.dglucose = DerivativeVar(m.biomass), DerivativeVar(m.glucose)
    m.dV = DerivativeVar(m.V)
    for state in (m.biomass, m.glucose, m.V):
        state[0].fix()

    m.X = pyo.Expression(m.t, rule=lambda m, t: m.biomass[t] / m.V[t])
    m.S = pyo.Expression(m.t, rule=lambda m, t: m.glucose[t] / m.V[t])
    m.feed = pyo.Expression(
        m.t, rule=lambda m, t: pyo.Expr_if(m.biomass[t] >= m.threshold, m.pump, 0.0)
    )

    @m.Expression(m.t)
    def growth(m: pyo.ConcreteModel, t: float) -> Any:
        mu = m.mumax * m.Q10 ** ((m.T[t] - 30) / 10) * m.S[t] / (m.Ks + m.S[t])
        return pyo.Expr_if(t >= m.lag, mu * m.biomass[t], 0.0)

    m.biomass_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dbiomass[t] == m.growth[t])
    m.glucose_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dglucose[t] == m.S_feed * m.feed[t] - m.growth[t] / m.Yxs
    )
    m.volume_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.feed[t])
    return m
