"""A template's responses agree with the route of a fit, and their slopes with differences."""

import numpy as np
import pytest

import pyomo_ident as pi
from pyomo_ident.experiment_design.request import output_limits, responses_of
from pyomo_ident.experiment_design.responses.response import Responses
from pyomo_ident.experiment_design.template import Template
from support.formulas import dynamic_problem, steady_problem

VALUES, INF = {"a": 0.8, "b": 0.3}, np.inf
SERIES = {"x": "u - a*x**2", "y": "a*x**2 - b*y*u"}
START = {"x": 1.0, "y": "b"}
STEPS = {"t": [0.3, 1.1, 2.0, 3.2], "u": [1.0, None, 0.4, 0.7]}
BOTH = {"t": (0, 4), "u": (0.1, 2)}


def dynamic(
    slopes=SERIES, data=STEPS, vary=BOTH, starts=START, outputs=("y*u", "x + t"), **options
):
    return dynamic_problem(VALUES, slopes, outputs, starts, data, **options), data, vary


CASES = {
    "held": dynamic,
    "interpolated": lambda: dynamic(how="linear"),
    "two runs with their own starts": lambda: dynamic(
        data={
            "run": [1, 2, 1, 2, 2],
            "t": [1, 2, 3, 1, 0.5],
            "u": [1, 2, 1.5, 1, 1.2],
            "c0": [1, 2, 1, 2, 2],
        },
        vary=BOTH | {"c0": (0.5, 3)},
        starts={"x": "c0*a - x**3", "y": 0.0},
        declared=["a", pi.Parameter("b", per_experiment=True)],
    ),
    "replicates": lambda: dynamic(
        data={"t": [0, 1, 1, 2], "u": [1, None, 0.5, 1]}, vary={"u": (0, 2)}
    ),
    "dae": lambda: dynamic(
        {"x": "u - z", "y": "z - b*y"}, algebraics={"z": ("z + z**3 - a*x*u", 1)}
    ),
    "doses": lambda: dynamic(
        data=STEPS | {"d": [0.5, None, 1.0, None], "s": [None, 0.2, None, None]},
        vary=BOTH | {"d": (0, 2), "s": (0, 1)},
        doses={"d": pi.Input("x", "add"), "s": pi.Input("y", "set")},
    ),
    "steady states": lambda: dynamic(
        data={"t": [-INF, 0.5, 2.0, INF], "u": [0.5, 1.0, None, 1.5]},
        outputs=("y", "x"),
        initial="steady",
    ),
    "a rule that changes": lambda: dynamic({"x": "u - (a if t <= 1.5 else b)*x", "y": "x - b*y"}),
    "a kink": lambda: dynamic({"x": "u - a*abs(x - 1.05) - b", "y": "x - b*y"}),
    "a jump": lambda: dynamic({"x": "u - Expr_if(x >= 1.2, b, a)*x", "y": "x - b*y"}),
    "steady": lambda: (
        steady_problem(VALUES, ["x*v", "a*u"], STEADY, {"x": ("x + a*x**3 - b*u*v", 1.0)}),
        STEADY,
        {"u": (0, 3), "v": (0, 3)},
    ),
}
STEADY = {"u": [1.0, 2.0], "v": [0.5, 1.5]}


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes(name):
    problem, data, vary = CASES[name]()
    template = Template(problem._spec, data, vary, unmeasured={"x": "x"})
    values = template.spec.parameters.start * np.array([[1.0], [1.1]])
    quick, checked = responses_of(template, output_limits({"x": (None, 3)}, 2), values[0])
    quick.checks, point = 8, template.start
    found, expected = (each.at(np.tile(point, (2, 1)), values) for each in (quick, checked))
    assert found.outputs == pytest.approx(expected.outputs, rel=1e-6, abs=1e-7)
    assert found.sensitivities == pytest.approx(expected.sensitivities, rel=1e-5, abs=1e-5)
    assert quick.is_exact == (name != "a jump")
    for exact, differenced in zip(
        quick.slopes(point, values), Responses.slopes(quick, point, values), strict=True
    ):
        assert np.abs(exact).max() > 0
        assert exact == pytest.approx(differenced, rel=2e-3, abs=2e-4)
