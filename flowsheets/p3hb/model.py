"""Batch production of poly(3-hydroxybutyrate) by Bacillus megaterium. Units: g, L, h."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build() -> pyo.ConcreteModel:
    """Return the culture, with Pereira's estimates as its eleven parameters."""
    m = pyo.ConcreteModel(name="P(3HB) production")
    m.t = ContinuousSet(bounds=(0, 20))

    m.mumax = pyo.Param(initialize=1.115, mutable=True, doc="largest growth rate")
    m.KSN = pyo.Param(initialize=0.2384, mutable=True, doc="saturation constant of nitrogen")
    m.Hmax = pyo.Param(initialize=5.05e-5, mutable=True, doc="mol/L of H+ that stops growth")
    m.YN = pyo.Param(initialize=10.157, mutable=True, doc="biomass per nitrogen")
    m.kp1 = pyo.Param(initialize=2.2886, mutable=True, doc="acidification")
    m.kd = pyo.Param(initialize=0.0609, mutable=True, doc="death rate")
    m.k1 = pyo.Param(initialize=0.7915, mutable=True, doc="polymer made with growth")
    m.Rm = pyo.Param(initialize=1.1466, mutable=True, doc="biomass at which storage is half on")
    m.alpha = pyo.Param(initialize=1.8, mutable=True, doc="sucrose used for growth")
    m.k2 = pyo.Param(initialize=-0.0081, mutable=True, doc="polymer made without growth")
    m.gamma = pyo.Param(initialize=0.0717, mutable=True, doc="sucrose used for maintenance")

    m.C = pyo.Var(m.t, initialize=16.0, doc="sucrose")
    m.N = pyo.Var(m.t, initialize=0.42, doc="nitrogen")
    m.P = pyo.Var(m.t, initialize=0.02, doc="polymer")
    m.R = pyo.Var(m.t, initialize=0.05, doc="residual biomass")
    m.pH = pyo.Var(m.t, initialize=7.0, doc="stands for H+, which spans three decades")
    m.dC, m.dN, m.dP = DerivativeVar(m.C), DerivativeVar(m.N), DerivativeVar(m.P)
    m.dR, m.dpH = DerivativeVar(m.R), DerivativeVar(m.pH)
    for state in (m.C, m.N, m.P, m.R, m.pH):
        state[0].fix()

    @m.Expression(m.t)
    def mu(m: pyo.ConcreteModel, t: float) -> Any:
        return m.mumax * m.N[t] / (m.N[t] + m.KSN) * (1 - 10 ** -m.pH[t] / m.Hmax)

    m.storage = pyo.Expression(m.t, rule=lambda m, t: m.mu[t] * m.R[t] / (m.Rm + m.R[t]))

    m.sucrose_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dC[t] == -(m.alpha * m.mu[t] + m.gamma) * m.R[t]
    )
    m.nitrogen_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dN[t] == -m.mu[t] * m.R[t] / m.YN)
    m.polymer_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dP[t] == (m.k1 * m.storage[t] + m.k2) * m.R[t]
    )
    m.biomass_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dR[t] == (m.mu[t] - m.kd) * m.R[t])

    @m.Constraint(m.t)
    def acid_balance(m: pyo.ConcreteModel, t: float) -> Any:
        return m.dpH[t] == -m.kp1 * m.storage[t] * (m.R[t] + m.P[t]) / math.log(10)

    return m
