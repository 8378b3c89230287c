"""Fits whose answers are published, with default settings."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support import nist
from support.models import ode, regression


def kinetics(slopes, starts, rates, data):
    m = ode(slopes, starts, {f"p{n}": k for n, k in enumerate(rates, 1)}, end=data.time.max())
    parameters = [pi.Parameter(f"p{n}", bounds=(0, None)) for n in range(1, len(rates) + 1)]
    return pi.Problem(m, data, parameters, {name: name for name in starts}, time="time")


@pytest.mark.parametrize("start", [0, 1e-5, 1e-4, 1e-3])
def test_pinene(reference_data, start):
    def slopes(m, t):
        y1, y3, y5 = m.y1[t], m.y3[t], m.y5[t]
        exchange = m.p4 * y3 - m.p5 * y5
        return [
            -(m.p1 + m.p2) * y1,
            m.p1 * y1,
            m.p2 * y1 - m.p3 * y3 - exchange,
            m.p3 * y3,
            exchange,
        ]

    starts = {"y1": 100, "y2": 0, "y3": 0, "y4": 0, "y5": 0}
    fit = pi.estimate(
        kinetics(slopes, starts, [start] * 5, pd.read_csv(reference_data / "cops/pinene.csv"))
    )
    assert fit.converged
    assert fit.objective == pytest.approx(19.872167, rel=1e-5)


@pytest.mark.parametrize("start", [0, 1, 10])
def test_gas_oil(reference_data, start):
    def slopes(m, t):
        return [-(m.p1 + m.p3) * m.y1[t] ** 2, m.p1 * m.y1[t] ** 2 - m.p2 * m.y2[t]]

    data = pd.read_csv(reference_data / "cops/gasoil.csv")
    fit = pi.estimate(kinetics(slopes, {"y1": 1, "y2": 0}, [start] * 3, data))
    assert fit.converged
    assert fit.objective == pytest.approx(5.236596e-3, rel=1e-5)


def test_rooney_biegler(reference_data):
    data = pd.read_csv(reference_data / "parmest/rooney_biegler.csv")
    fit = pi.estimate(
        regression(lambda m: m.a * (1 - pyo.exp(-m.k * m.hour)), data, {"a": 15, "k": 0.5})
    )
    assert fit.values.to_numpy() == pytest.approx([19.142575, 0.5310914], rel=1e-6)
    expected = [6.229603, -0.432265, -0.432265, 0.041242]
    assert fit.covariance.to_numpy().ravel() == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("guess", [None, 1000])
def test_steady_reactor(reference_data, guess):
    m = pyo.ConcreteModel()
    m.k = pyo.Param([1, 2, 3], initialize={1: 5 / 6, 2: 5 / 3, 3: 1 / 6000}, mutable=True)
    m.sv, m.caf = pyo.Var(), pyo.Var()
    m.c = pyo.Var(list("abcd"), domain=pyo.PositiveReals, initialize=guess)
    (a, b, c, d), (k1, k2, k3) = m.c.values(), m.k.values()
    m.balances = pyo.ConstraintList()
    m.balances.add(m.sv * (m.caf - a) == k1 * a + 2 * k3 * a**2)
    m.balances.add(k1 * a == (m.sv + k2) * b)
    m.balances.add(k2 * b == m.sv * c)
    m.balances.add(k3 * a**2 == m.sv * d)
    outputs, inputs = {f"c{s}": m.c[s] for s in m.c}, {"sv": m.sv, "caf": m.caf}
    fit = pi.estimate(pi.Problem(m, reference_data / "parmest/reactor.csv", [m.k], outputs, inputs))
    assert fit.values.to_numpy() == pytest.approx([0.860669, 1.627205, 1.680583e-4], rel=1e-5)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("start", [1, 2])
def test_nist(reference_data, start, implicit):
    failures = {}
    for name, true in nist.certified(reference_data).items():
        fit = pi.estimate(nist.problem(reference_data, name, start, implicit))
        digits = (
            nist.digits(fit.values, true.certified),
            nist.digits(fit.std_errors, true.certified_sd),
        )
        # Lanczos1's residuals are at round-off, and so are its standard errors.
        if not (fit.converged and digits[0] >= 6 and (digits[1] >= 4 or name == "Lanczos1")):
            failures[name] = digits
    assert not failures
