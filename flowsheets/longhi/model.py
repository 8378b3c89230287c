"""Batch growth of Kluyveromyces marxianus on lactose (Longhi et al., 2004). Units: g, L, h."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build() -> pyo.ConcreteModel:
    """Return the fermenter, with its twelve parameters at their starting values."""
    m = pyo.ConcreteModel(name="Lactose fermentation")
    m.t = ContinuousSet(bounds=(0, 30))

    m.mu1 = pyo.Param(initialize=0.6, mutable=True, doc="growth rate, fermenting lactose")
    m.mu2 = pyo.Param(initialize=0.06, mutable=True, doc="growth rate, oxidising lactose")
    m.mu3 = pyo.Param(initialize=0.16, mutable=True, doc="growth rate, oxidising ethanol")
    m.k1 = pyo.Param(initialize=20.0, mutable=True, doc="saturation constant of lactose")
    m.kox = pyo.Param(initialize=1e-4, mutable=True, doc="saturation constant of oxygen")
    m.k2 = pyo.Param(initialize=4.26, mutable=True, doc="saturation constant of ethanol")
    m.o_s = pyo.Param(initialize=0.63, mutable=True, doc="oxygen per biomass, on lactose")
    m.o_e = pyo.Param(initialize=6.2, mutable=True, doc="oxygen per biomass, on ethanol")
    m.s_f = pyo.Param(initialize=2.44, mutable=True, doc="lactose fermented per biomass")
    m.s_o = pyo.Param(initialize=2.63, mutable=True, doc="lactose oxidised per biomass")
    m.e_f = pyo.Param(initialize=0.85, mutable=True, doc="ethanol made per biomass")
    m.e_o = pyo.Param(initialize=6.67, mutable=True, doc="ethanol oxidised per biomass")

    m.kla = pyo.Param(initialize=140.0, mutable=True, doc="oxygen transfer coefficient")
    saturation, inlet = 0.00730385, 0.263212  # oxygen in water and in air at 38 C
    gas_turnover, liquid_per_gas = 720.0, 3.0

    m.X = pyo.Var(m.t, initialize=0.16, doc="biomass")
    m.S = pyo.Var(m.t, initialize=48.9, doc="lactose")
    m.E = pyo.Var(m.t, initialize=0.0, doc="ethanol")
    m.C = pyo.Var(m.t, initialize=saturation, doc="dissolved oxygen")
    m.G = pyo.Var(m.t, initialize=inlet, doc="oxygen in the gas")
    m.dX, m.dS, m.dE = DerivativeVar(m.X), DerivativeVar(m.S), DerivativeVar(m.E)
    m.dC, m.dG = DerivativeVar(m.C), DerivativeVar(m.G)
    for state in (m.X, m.S, m.E, m.C, m.G):
        state[0].fix()

    m.aerobic = pyo.Expression(m.t, rule=lambda m, t: m.C[t] / (m.kox + m.C[t]))
    m.on_lactose = pyo.Expression(m.t, rule=lambda m, t: m.S[t] / (m.k1 + m.S[t]) * m.X[t])
    m.on_ethanol = pyo.Expression(m.t, rule=lambda m, t: m.E[t] / (m.k2 + m.E[t]) * m.X[t])
    m.rf = pyo.Expression(m.t, rule=lambda m, t: m.mu1 * m.on_lactose[t])
    m.ro = pyo.Expression(m.t, rule=lambda m, t: m.mu2 * m.on_lactose[t] * m.aerobic[t])
    m.re = pyo.Expression(m.t, rule=lambda m, t: m.mu3 * m.on_ethanol[t] * m.aerobic[t])
    m.q = pyo.Expression(m.t, rule=lambda m, t: m.kla * (saturation * m.G[t] / inlet - m.C[t]))
    m.oxygen = pyo.Expression(m.t, rule=lambda m, t: 100 * m.C[t] / saturation, doc="% saturation")

    m.biomass_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dX[t] == m.rf[t] + m.ro[t] + m.re[t]
    )
    m.lactose_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == -m.s_f * m.rf[t] - m.s_o * m.ro[t]
    )
    m.ethanol_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dE[t] == m.e_f * m.rf[t] - m.e_o * m.re[t]
    )
    m.oxygen_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dC[t] == m.q[t] - m.o_s * m.ro[t] - m.o_e * m.re[t]
    )
    m.gas_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dG[t] == gas_turnover * (inlet - m.G[t]) - liquid_per_gas * m.q[t]
    )
    return m
