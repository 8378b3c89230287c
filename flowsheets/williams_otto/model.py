"""Williams-Otto semi-batch reactor: A + B -> C, B + C -> P + E, C + P -> G.

Units: kg, m, s, kJ, degrees Celsius.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

FEED_TEMPERATURE = 35.0

# fmt: off
NOMINAL = {
    "MA": 100.0, "MB": 100.0, "MC": 200.0, "MP": 100.0, "ME": 200.0, "MG": 300.0,  # molar masses
    "a1": 1.6599e3, "a2": 7.2117e5, "a3": 2.6745e9,  # frequency factors
    "b1": 6666.7, "b2": 8333.3, "b3": 11111.1,  # activation temperatures
    "dH1": -263.8, "dH2": -158.3, "dH3": -226.3,  # heats of reaction
    "cp": 4.184, "rho": 1000.0,
    "A0": 9.2903, "V0": 2.1052, "U": 0.23082,  # the jacket covers A0 at a volume of V0
}
# fmt: on


def build() -> pyo.ConcreteModel:
    """Return the reactor. Its controls are the feed `F` and the jacket's temperature `Tw`."""
    m = pyo.ConcreteModel(name="Williams-Otto reactor")
    m.t = ContinuousSet(bounds=(0, 1000))
    for name, value in NOMINAL.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))

    # The controls are Vars, so that an optimisation can free them after the fit.
    m.F = pyo.Var(m.t, initialize=5.0, doc="feed of B")
    m.Tw = pyo.Var(m.t, initialize=50.0, doc="temperature of the jacket")
    m.F.fix()
    m.Tw.fix()

    m.V = pyo.Var(m.t, initialize=2.0, doc="volume")
    m.T = pyo.Var(m.t, initialize=65.0, doc="temperature")
    m.A = pyo.Var(m.t, initialize=2000.0, doc="mass of A")
    for species in "BCPEG":
        m.add_component(species, pyo.Var(m.t, initialize=0.0, doc=f"mass of {species}"))
    for state in (m.V, m.T, m.A, m.B, m.C, m.P, m.E, m.G):
        m.add_component(f"d{state.name}", DerivativeVar(state))
        state[0].fix()

    @m.Expression(m.t, [1, 2, 3], doc="kg/s of A, B and C that reactions 1, 2 and 3 consume")
    def rate(m: pyo.ConcreteModel, t: float, i: int) -> Any:
        a, b, x, y = {
            1: (m.a1, m.b1, m.A, m.B),
            2: (m.a2, m.b2, m.B, m.C),
            3: (m.a3, m.b3, m.C, m.P),
        }[i]
        return a * pyo.exp(-b / (m.T[t] + 273.15)) * x[t] * y[t] / m.V[t]

    @m.Constraint(m.t, list("ABCPEG"))
    def mass_balance(m: pyo.ConcreteModel, t: float, species: str) -> Any:
        r1, r2, r3 = m.rate[t, 1] / m.MA, m.rate[t, 2] / m.MB, m.rate[t, 3] / m.MC  # kmol/s
        made = {"A": -r1, "B": -r1 - r2, "C": r1 - r2 - r3, "P": r2 - r3, "E": r2, "G": r3}
        fed = m.F[t] if species == "B" else 0
        return m.component(f"d{species}")[t] == fed + m.component(f"M{species}") * made[species]

    @m.Constraint(m.t)
    def energy_balance(m: pyo.ConcreteModel, t: float) -> Any:
        feed = m.F[t] * m.cp * (FEED_TEMPERATURE - m.T[t])
        reaction = -(m.dH1 * m.rate[t, 1] + m.dH2 * m.rate[t, 2] + m.dH3 * m.rate[t, 3])
        jacket = m.U * m.A0 * m.V[t] / m.V0 * (m.Tw[t] - m.T[t])
        return m.dT[t] == (feed + reaction + jacket) / (m.rho * m.V[t] * m.cp)

    m.volume_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.F[t] / m.rho)
    return m
