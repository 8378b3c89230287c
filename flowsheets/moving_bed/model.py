"""Simulated moving bed that separates the enantiomers of bi-naphthol. Units: g/L, cm, mL, s.

The model is one switching period at cyclic steady state. Columns count from the desorbent inlet,
two to a zone. Each is cut into upwind cells; time stays continuous.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

PERIOD = 180
LENGTH, DIAMETER, POROSITY, PECLET = 10.5, 2.6, 0.4, 1000
FLOW = {k: (56.83, 38.85, 42.49, 35.38)[(k - 1) // 2] / 60 for k in range(1, 9)}
FEED_COLUMN, FEED_FLOW, FEED_CONCENTRATION = 5, 3.64 / 60, 2.9

# fmt: off
NOMINAL = {
    "HA1": 2.69, "HA2": 0.1, "KA1": 0.0336, "KA2": 1.0, "keffA": 0.1,
    "HB1": 3.73, "HB2": 0.3, "KB1": 0.0466, "KB2": 3.0, "keffB": 0.1,
}
# fmt: on

# The starting profile is a bell for each species: height, and centre and width in columns.
BANDS = {"A": (1.6, 4.9, 1.6), "B": (1.3, 3.1, 1.5)}


def build(*, cells: int = 20) -> pyo.ConcreteModel:
    """Return the bed. The states `c` and `q` are indexed by time, species, column and cell."""
    if cells < 1:
        raise ValueError("cells must be at least 1.")
    m = pyo.ConcreteModel(name="Simulated moving bed")
    m.t = ContinuousSet(bounds=(0, PERIOD))
    m.species = pyo.Set(initialize=["A", "B"], doc="A is the less retained")
    m.columns = pyo.RangeSet(len(FLOW))
    m.cells = pyo.RangeSet(cells)
    bed = (m.species, m.columns, m.cells)
    for name, value in NOMINAL.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    henry = {"A": (m.HA1, m.HA2), "B": (m.HB1, m.HB2)}
    transfer = {"A": m.keffA, "B": m.keffB}
    cell_liquid = POROSITY * math.pi * DIAMETER**2 / 4 * LENGTH / cells

    def rough_c(m: pyo.ConcreteModel, t: float, s: str, k: int, j: int) -> Any:
        height, centre, width = BANDS[s]
        position = k - 1 + j / cells - t / PERIOD + 0.5
        return height * pyo.exp(-(((position - centre) / width) ** 2))

    def rough_q(m: pyo.ConcreteModel, t: float, s: str, k: int, j: int) -> Any:
        return NOMINAL[f"H{s}1"] * rough_c(m, t, s, k, j)

    # The bound keeps clear of the isotherm's pole, yet lets a collocation polynomial dip below 0.
    m.c = pyo.Var(m.t, *bed, bounds=(-0.1, None), initialize=rough_c, doc="in the liquid")
    m.q = pyo.Var(m.t, *bed, initialize=rough_q, doc="on the solid")
    m.dc, m.dq = DerivativeVar(m.c), DerivativeVar(m.q)
    m.outlet = pyo.Expression(
        m.t, m.species, m.columns, rule=lambda m, t, s, k: m.c[t, s, k, cells]
    )

    def leaving(t: float, s: str, k: int, j: int) -> Any:
        """Mass flow through the far face of cell j. The face of cell 0 is the column's inlet."""
        if j == 0:
            # A draw takes its share of the stream before it; desorbent adds no solute.
            before = m.columns.prevw(k)
            fed = FEED_FLOW * FEED_CONCENTRATION if k == FEED_COLUMN else 0
            return min(FLOW[k], FLOW[before]) * m.outlet[t, s, before] + fed
        rise = m.c[t, s, k, j + 1] - m.c[t, s, k, j] if j < cells else 0
        return FLOW[k] * (m.c[t, s, k, j] - cells / PECLET * rise)

    @m.Expression(m.t, *bed)
    def uptake(m: pyo.ConcreteModel, t: float, s: str, k: int, j: int) -> Any:
        A, B = m.c[t, "A", k, j], m.c[t, "B", k, j]
        H1, H2 = henry[s]
        partition = H1 / (1 + m.KA1 * A + m.KB1 * B) + H2 / (1 + m.KA2 * A + m.KB2 * B)
        return transfer[s] * (partition * m.c[t, s, k, j] - m.q[t, s, k, j])

    @m.Constraint(m.t, *bed)
    def liquid_balance(m: pyo.ConcreteModel, t: float, s: str, k: int, j: int) -> Any:
        carried = (leaving(t, s, k, j - 1) - leaving(t, s, k, j)) / cell_liquid
        return m.dc[t, s, k, j] == carried - (1 - POROSITY) / POROSITY * m.uptake[t, s, k, j]

    @m.Constraint(m.t, *bed)
    def solid_balance(m: pyo.ConcreteModel, t: float, s: str, k: int, j: int) -> Any:
        return m.dq[t, s, k, j] == m.uptake[t, s, k, j]

    @m.Constraint(["c", "q"], *bed, doc="at a switch every port moves on by one column")
    def shift(m: pyo.ConcreteModel, phase: str, s: str, k: int, j: int) -> Any:
        state = m.component(phase)
        return state[0, s, k, j] == state[PERIOD, s, m.columns.nextw(k), j]

    return m
