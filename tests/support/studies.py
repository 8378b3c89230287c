"""A small study on disk."""

from support.models import series_data

MODEL = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build(a0=1.0):
    m = pyo.ConcreteModel(name="Series")
    m.t = ContinuousSet(bounds=(0, 10))
    m.k1, m.k2, m.activity = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.A[0].fix(a0)
    m.B[0].fix(0)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.activity * m.k1 * m.A[t])
    m.ratio = pyo.Expression(expr=m.activity * m.k1 / m.k2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.rate[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.rate[t] - m.k2 * m.B[t])
    return m


def plant():
    m = pyo.ConcreteModel()
    m.k1, m.k2, m.activity = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.tau = pyo.Var(initialize=1, bounds=(0.1, 20))
    k = m.activity * m.k1
    m.B = pyo.Objective(expr=k * m.tau / (1 + k * m.tau) / (1 + m.k2 * m.tau), sense=pyo.maximize)
    return m


def without_k2(m):
    return [m.selected["k2"] == 0]
"""

STUDY = """
model = "model.py:build"
profile = false

[data]
file = "data.csv"
time = "time"

[outputs]
A = { model = "A", sigma = 0.01 }
B = { model = "B", sigma = 0.01 }

[parameters]
k1 = { start = 1.0, bounds = [1e-3, 10], log = true }
k2 = { start = 0.4, bounds = [1e-3, 10] }
activity = { start = 1.0, bounds = [0.1, 10] }
"""


def write_study(folder, extra="", replace=("", ""), name="study.toml"):
    """Write A -> B -> C, in which k1 and the activity are tied, with synthetic data."""
    assert replace[0] in STUDY
    (folder / "model.py").write_text(MODEL)
    series_data().to_csv(folder / "data.csv", index=False)
    (folder / name).write_text(STUDY.replace(*replace) + extra)
    return folder / name
