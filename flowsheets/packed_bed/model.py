"""Solid-state fermentation in an aerated packed bed (Silveira, 2015). Units: kg, m, h, J, K.

The states are normalised: X by the largest biomass, and T as the rise above the inlet air over
`TEMPERATURE_SPAN`. Height is cut into upwind cells; time stays continuous.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

HEIGHT, CROSS_SECTION = 0.4, 0.0363 / 0.4
SENSORS = (10, 20, 30, 40)  # cm above the inlet
HUMID_HEAT = 1180 + 0.00246 * 2.4143e6  # Cpa + f lambda: saturated air also cools by evaporation
LARGEST_BIOMASS, TEMPERATURE_SPAN = 0.018, 25.0
INOCULUM = 0.002
GAS_CONSTANT = 8.314

THERMAL = {"rho_s": 700.0, "Cps": 2500.0, "eps": 0.6, "YQ": 8.366e6, "rho_a": 0.9}
# fmt: off
PARAMETERS = {
    "short": {"mumax": 0.8641, **THERMAL},
    "full": {
        "mumax": 0.8243, "Ks": 2.4e-4, "k1": -0.3109, **THERMAL,
        "Yxs": 1.0241, "Ypx": 1.016, "Yxco2": 1.0647, "Yxo2": 1.0167,
        "alpha": 11.0, "Es": 6.8137e4, "Ed": 2.9451e5, "gamma_s0": 9.7603e8, "gamma_d0": 8.74e45,
    },
    "reparametrised": {
        "mumax": 1.1434, "Ks": 5e-5, "k1": -6.84e-4,
        "theta1": 0.8738, "theta2": 0.0032, "theta3": 0.3548,
        "Yxs": 1.0877, "Ypx": 1.0048, "Yxco2": 0.9951, "Yxo2": 0.9953,
    },
}
# fmt: on
UNUSED = {"constant": ("Ks", "k1"), "monod": ("k1",), "inhibited": ()}


def build(*, form: str = "short", growth: str | None = None, cells: int = 12) -> pyo.ConcreteModel:
    """Return the bed.

    `form` is "short", "full" or "reparametrised". `growth` is "constant", "monod" or "inhibited";
    the short form has constant growth only, and the others default to inhibited growth.
    """
    if form not in PARAMETERS:
        raise ValueError(f"form must be one of {list(PARAMETERS)}, not {form!r}.")
    laws = ["constant"] if form == "short" else list(UNUSED)
    growth = growth or laws[-1]
    if growth not in laws:
        raise ValueError(f"growth must be one of {laws} in the {form} form, not {growth!r}.")
    if cells < 1 or cells % len(SENSORS):
        raise ValueError("cells must be a multiple of 4, so that each sensor is at a cell's top.")

    m = pyo.ConcreteModel(name=f"Packed bed, {form} form, {growth} growth")
    m.t = ContinuousSet(bounds=(0, 24))
    m.cells = pyo.RangeSet(cells)
    for name, value in PARAMETERS[form].items():
        if name not in UNUSED[growth]:
            m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.air = pyo.Param(initialize=2.5, mutable=True, doc="flow of air, m3/h")

    m.X = pyo.Var(m.t, m.cells, initialize=INOCULUM, doc="biomass")
    m.T = pyo.Var(m.t, m.cells, initialize=0.0, doc="temperature")
    m.dX, m.dT = DerivativeVar(m.X), DerivativeVar(m.T)
    m.X[0, :].fix()
    m.T[0, :].fix()
    m.biomass = pyo.Expression(m.t, rule=lambda m, t: sum(m.X[t, j] for j in m.cells) / cells)
    m.sensor = pyo.Expression(m.t, SENSORS, rule=lambda m, t, cm: m.T[t, cells * cm // SENSORS[-1]])

    if form != "short":
        add_products(m)
    if form == "full":
        add_physiology(m)
    add_growth(m, growth, physiology=form == "full")
    add_energy_balance(m, lumped=form == "reparametrised")
    return m


def add_products(m: pyo.ConcreteModel) -> None:
    """Substrate and products change in proportion to biomass, so their balances integrate."""
    m.S = pyo.Expression(m.t, m.cells, rule=lambda m, t, j: 1 - (m.X[t, j] - INOCULUM) / m.Yxs)
    m.grown = pyo.Expression(m.t, rule=lambda m, t: m.biomass[t] - INOCULUM)
    m.sugar = pyo.Expression(m.t, rule=lambda m, t: 1 - m.grown[t] / m.Yxs)
    m.ethanol = pyo.Expression(m.t, rule=lambda m, t: m.grown[t] * m.Ypx)
    m.CO2 = pyo.Expression(m.t, rule=lambda m, t: m.grown[t] / m.Yxco2)
    m.O2 = pyo.Expression(m.t, rule=lambda m, t: m.grown[t] / m.Yxo2)


def add_physiology(m: pyo.ConcreteModel) -> None:
    """The factor phi slows growth: heat denatures it, and it renews itself."""
    m.inlet = pyo.Param(initialize=30.0, mutable=True, doc="temperature of the air, Celsius")
    m.phi = pyo.Var(m.t, m.cells, bounds=(0, None), initialize=1.0)
    m.dphi = DerivativeVar(m.phi)
    m.phi[0, :].fix()

    @m.Constraint(m.t, m.cells)
    def physiology(m: pyo.ConcreteModel, t: float, j: int) -> Any:
        RT = GAS_CONSTANT * (273 + m.inlet + TEMPERATURE_SPAN * m.T[t, j])
        synthesis = m.gamma_s0 * pyo.exp(-m.Es / RT) * (1 - m.phi[t, j] ** m.alpha)
        denaturation = m.gamma_d0 * pyo.exp(-m.Ed / RT)
        return m.dphi[t, j] == (synthesis - denaturation) * m.phi[t, j]


def add_growth(m: pyo.ConcreteModel, law: str, *, physiology: bool) -> None:
    @m.Expression(m.t, m.cells)
    def growth(m: pyo.ConcreteModel, t: float, j: int) -> Any:
        mu = m.mumax * m.phi[t, j] if physiology else m.mumax
        if law != "constant":
            S = m.S[t, j]
            mu = mu * S / (m.Ks + S + (m.k1 * S**2 if law == "inhibited" else 0))
        return mu * m.X[t, j] * (1 - m.X[t, j])

    m.biomass_balance = pyo.Constraint(
        m.t, m.cells, rule=lambda m, t, j: m.dX[t, j] == m.growth[t, j]
    )


def add_energy_balance(m: pyo.ConcreteModel, *, lumped: bool) -> None:
    if lumped:
        release, carriage, capacity = m.theta1, m.theta2, m.theta3
    else:
        solids = (1 - m.eps) * m.rho_s
        release = solids * m.YQ * LARGEST_BIOMASS / TEMPERATURE_SPAN
        carriage = m.rho_a * HUMID_HEAT
        capacity = m.eps * carriage + solids * m.Cps

    @m.Constraint(m.t, m.cells)
    def energy_balance(m: pyo.ConcreteModel, t: float, j: int) -> Any:
        below = m.T[t, j - 1] if j > 1 else 0
        gradient = (m.T[t, j] - below) * len(m.cells) / HEIGHT
        cooling = carriage * m.air / CROSS_SECTION * gradient
        return m.dT[t, j] == (release * m.growth[t, j] - cooling) / capacity
