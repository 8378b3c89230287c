"""Storage and loss moduli of a multimode Maxwell fluid. Units: Pa, s."""

from collections.abc import Sequence

import pyomo.environ as pyo

RELAXATION_TIMES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
VISCOSITIES = (12.9, 94.8, 586.0, 2670.0, 9800.0, 18900.0, 18000.0, 1000.0)


def build(
    *, times: Sequence[float] = RELAXATION_TIMES, viscosities: Sequence[float] = VISCOSITIES
) -> pyo.ConcreteModel:
    """Return the moduli at one frequency `omega`. Modes count from 1."""
    if len(times) != len(viscosities):
        raise ValueError("Give one viscosity for each relaxation time.")
    m = pyo.ConcreteModel(name="Maxwell fluid")
    m.modes = pyo.RangeSet(len(times))
    m.tau = pyo.Param(m.modes, initialize=dict(enumerate(times, 1)), mutable=True)
    m.eta = pyo.Param(m.modes, initialize=dict(enumerate(viscosities, 1)), mutable=True)
    m.omega = pyo.Param(initialize=1.0, mutable=True, doc="angular frequency")

    m.mode_loss = pyo.Expression(
        m.modes, rule=lambda m, k: m.eta[k] * m.omega / (1 + (m.tau[k] * m.omega) ** 2)
    )
    m.loss = pyo.Expression(expr=sum(m.mode_loss[k] for k in m.modes))
    m.storage = pyo.Expression(expr=sum(m.tau[k] * m.omega * m.mode_loss[k] for k in m.modes))
    return m
