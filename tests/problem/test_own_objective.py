"""`from_parmest` says when the objective that it ignores would have given another fit."""

import pyomo.environ as pyo
import pytest

import pyomo_ident as pi


def experiment(x, cost, errors):
    m = pyo.ConcreteModel()
    m.k, m.a, m.b = pyo.Var(initialize=1.0), pyo.Var(), pyo.Var()
    m.first = pyo.Constraint(expr=m.a == m.k * x)
    m.second = pyo.Constraint(expr=m.b == 10 * m.k * x)
    m.shown = pyo.Expression(expr=m.b)
    a, b = 2.1 * x, 19.0 * x
    m.cost = pyo.Objective(expr=cost(m.a, a, m.b, b))
    for name, entries in {
        "unknown_parameters": [(m.k, None)],
        "experiment_outputs": [(m.a, a), (m.shown, b)],
        "measurement_error": zip((m.a, m.shown), errors, strict=True),
    }.items():
        m.add_component(name, pyo.Suffix())
        m.component(name).update(entries)
    return m


def weighted(ya, a, yb, b):
    return 300 * (ya - a) ** 2 + 3 * (yb - b) ** 2


@pytest.mark.parametrize(
    ("cost", "errors", "words"),
    [
        (weighted, (None, None), "weights a 100 times as much against shown"),
        (weighted, (1.0, 2.0), "weights a 25 times as much against shown"),
        (weighted, (0.1, 1.0), None),
        (lambda ya, a, yb, b: (ya - a) ** 2 + (yb - b) ** 2, (None, None), None),
        (lambda ya, a, yb, b: (ya - a) ** 2, (None, None), "leaves out shown"),
        (lambda ya, a, yb, b: pyo.log(ya / a) ** 2 + pyo.log(yb / b) ** 2, (2.1, 19), " 9 times"),
        (lambda ya, a, yb, b: ya**2 - 3 * yb, (None, None), None),
    ],
)
def test_note_on_the_weights(cost, errors, words):
    problem = pi.Problem.from_parmest([experiment(x, cost, errors) for x in (1.0, 2.0, 3.0)])
    notes = [note for note in pi.estimate(problem).warnings if "own objective" in note]
    assert [words in note for note in notes] == [True] * (words is not None)
