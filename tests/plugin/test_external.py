"""External functions, grey boxes and tables, against the same models written in plain Pyomo."""

import math
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.sparse import coo_matrix

import pyomo_ident as pi
from pyomo_ident.transcription.external_functions import PyomoFunction


def pressure(b, T):
    return math.exp(5 - b / T)


def gradient(x, _fixed=None):
    (b, T), p = x, pressure(*x)
    return [-p / T, p * b / T**2]


def hessian(x, _fixed=None):
    (b, T), p = x, pressure(*x)
    return [p / T**2, p * (T - b) / T**3, p * b * (b - 2 * T) / T**4]


class Vapour(ExternalGreyBoxModel):
    def input_names(self):
        return ["b", "T"]

    def output_names(self):
        return ["twice", "p"]

    def set_input_values(self, x):
        self.x = list(x)

    def evaluate_outputs(self):
        return np.array([2, 1]) * pressure(*self.x)

    def evaluate_jacobian_outputs(self):
        return coo_matrix(np.outer([2, 1], gradient(self.x)))


class CurvedVapour(Vapour):
    def set_output_constraint_multipliers(self, multipliers):
        self.weight = multipliers @ [2, 1]

    def evaluate_hessian_outputs(self):
        return coo_matrix((self.weight * np.array(hessian(self.x)), ([0, 1, 1], [0, 0, 1])))


class ImplicitVapour(ExternalGreyBoxModel):
    def input_names(self):
        return ["b", "T", "p"]

    def equality_constraint_names(self):
        return ["antoine"]

    def set_input_values(self, x):
        self.x = list(x)

    def evaluate_equality_constraints(self):
        return np.array([pressure(*self.x[:2]) - self.x[2]])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[*gradient(self.x[:2]), -1.0]])


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    headers = list(Path("/usr/include").glob("*/funcadd.h"))
    if not (headers and shutil.which("cc")):
        return None
    path = tmp_path_factory.mktemp("ampl") / "vapour.so"
    source = Path(__file__).parents[1] / "support" / "ampl_library.c"
    flags = ["-shared", "-fPIC", f"-I{headers[0].parent}"]
    subprocess.run(["cc", *flags, source, "-o", path, "-lm"], check=True)
    return str(path)


CALLBACKS = {
    "values": lambda: pyo.ExternalFunction(pressure),
    "gradient": lambda: pyo.ExternalFunction(pressure, gradient),
    "hessian": lambda: pyo.ExternalFunction(pressure, gradient, hessian),
    "fgh": lambda: pyo.ExternalFunction(fgh=lambda x, *_: (pressure(*x), gradient(x), None)),
}
BOXES = {"box": Vapour, "curved box": CurvedVapour, "implicit box": ImplicitVapour}


@pytest.fixture(params=[*CALLBACKS, *BOXES, "with_hessian", "without_hessian"])
def define(request, library):
    """Returns a function that makes p = exp(5 - b / T) in a block, in one of the ways."""
    way = request.param
    if way.endswith("_hessian") and library is None:
        pytest.skip("needs a C compiler and AMPL's funcadd.h")

    def define(block, p, b, T):
        m = block.model()
        if way in BOXES:
            block.box = ExternalGreyBoxBlock(external_model=BOXES[way]())
            given, result = block.box.inputs, (block.box.outputs or block.box.inputs)["p"]
            given["b"].value, given["T"].value = 1500, 300
            sides = [(given["b"], b), (given["T"], T), (result, p)]
            block.links = pyo.Constraint(range(3), rule=lambda _, i: sides[i][0] == sides[i][1])
            return
        if m.component("f") is None:
            compiled = way not in CALLBACKS
            m.f = (
                pyo.ExternalFunction(library=library, function=way)
                if compiled
                else CALLBACKS[way]()
            )
        block.law = pyo.Constraint(expr=p == m.f(*["light"] * (way not in CALLBACKS), b, T))

    return define


def plainly(block, p, b, T):
    block.law = pyo.Constraint(expr=p == pyo.exp(5 - b / T))


def evaporator(define):
    m = pyo.ConcreteModel()
    m.b, m.k, m.T = (pyo.Var(initialize=each) for each in (1400, 0.8, 310))
    m.p, m.x = pyo.Var(initialize=1), pyo.Var(initialize=0.5)
    for each in (m.b, m.k, m.T):
        each.fix()
    define(m, m.p, m.b, m.T * (1 - 0.02 * m.x))
    m.balance = pyo.Constraint(expr=m.x == m.k * m.p * (1 - m.x))
    m.profit = pyo.Objective(expr=m.x - 2e-4 * (m.T - 300) ** 2, sense=pyo.maximize)
    return m


def fitted(m):
    data = pd.DataFrame({"T": [280, 300, 320, 340, 360], "x": [0.4, 0.47, 0.57, 0.62, 0.69]})
    return pi.estimate(pi.Problem(m, data, [m.b, m.k], {"x": pi.Output(m.x, 0.01)}, {"T": m.T}))


def test_the_solver_finds_the_same_optimum_and_leaves_the_model_as_it_was(define):
    m, plain = evaporator(define), evaporator(plainly)
    parts = [(c.name, c.ctype) for c in m.component_objects()]
    for each in (m, plain):
        each.T.unfix()
        each.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pyo.assert_optimal_termination(pyo.SolverFactory("ident_ipopt").solve(each))
    assert (m.T.value, m.p.value) == pytest.approx((plain.T.value, plain.p.value), rel=1e-6)
    assert m.dual[m.balance] == pytest.approx(plain.dual[plain.balance], rel=1e-5)
    assert [(c.name, c.ctype) for c in m.component_objects()][:-1] == parts
    assert len(m.dual) == m.nconstraints()


def test_a_steady_fit_and_its_optimum(define):
    m, plain = evaporator(define), evaporator(plainly)
    fit, right = fitted(m), fitted(plain)
    np.testing.assert_allclose(fit.values, right.values, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, right.std_errors, rtol=1e-5)
    best, known = pi.optimize(fit, m, m.T), pi.optimize(right, plain, plain.T)
    np.testing.assert_allclose(best.decisions, known.decisions, rtol=1e-3)


def cooling():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.b = pyo.Param(initialize=1400, mutable=True)
    m.T, m.p = pyo.Var(m.t, initialize=350, bounds=(200, 400)), pyo.Var(m.t, initialize=1)
    m.dT = DerivativeVar(m.T)
    m.T[0].fix(350)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == -10 * m.p[t])
    return m


def cooling_fit(m, law, parameter="b"):
    times = np.arange(1.0, 5)
    T = solve_ivp(lambda _, y: [-10 * law(y[0])], (0, 4), [350], t_eval=times, rtol=1e-10).y[0]
    data = pd.DataFrame({"t": times, "T": T})
    return pi.estimate(pi.Problem(m, data, [parameter], {"T": pi.Output(m.T, 0.01)}, time="t"))


def test_a_dynamic_fit_in_blocks(define):
    m = cooling()
    define(m, m.p[0], m.b, m.T[0])
    m.stage = pyo.Block(
        m.t, rule=lambda s, t: define(s, s.model().p[t], s.model().b, s.model().T[t]) if t else None
    )
    assert cooling_fit(m, lambda T: pressure(1500, T)).values.b == pytest.approx(1500, rel=1e-6)


@pytest.mark.parametrize("way", CALLBACKS)
def test_a_dynamic_fit_keeps_the_stencil(way):
    m = cooling()
    m.f = CALLBACKS[way]()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] == m.f(m.b, m.T[t]))
    fit = cooling_fit(m, lambda T: pressure(1500, T))
    assert (fit.route, fit.values.b) == ("stencil", pytest.approx(1500, rel=1e-6))


def test_a_grey_box_indexed_by_time():
    m = cooling()
    m.box = ExternalGreyBoxBlock(m.t, external_model=lambda *_: Vapour())
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.box[t].inputs["b"] == m.b)
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.box[t].inputs["T"] == m.T[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.box[t].outputs["p"] == m.p[t])
    assert cooling_fit(m, lambda T: pressure(1500, T)).values.b == pytest.approx(1500, rel=1e-6)


POINTS, TABLE = [200, 280, 310, 330, 400], [0.1, 0.6, 1.2, 1.5, 3.5]


@pytest.mark.parametrize("form", ["SOS2", "INC", "function", "spline"])
def test_a_tabulated_property_in_time(form):
    m, spline = cooling(), CubicSpline(POINTS, TABLE)
    m.k, m.q = pyo.Param(initialize=0.8, mutable=True), pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] == m.k * m.q[t])
    if form == "spline":
        m.f = pyo.ExternalFunction(spline)
        m.table = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == m.f(m.T[t]))
    elif form == "function":
        m.f = PiecewiseLinearFunction(tabular_data=dict(zip(POINTS, TABLE, strict=True)))
        m.table = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == m.f(m.T[t]))
    else:
        options = {"pw_pts": POINTS, "f_rule": TABLE, "pw_constr_type": "EQ", "pw_repn": form}
        m.table = pyo.Piecewise(m.t, m.q, m.T, **options)
    law = spline if form == "spline" else lambda T: np.interp(T, POINTS, TABLE)
    assert cooling_fit(m, law, "k").values.k == pytest.approx(1, rel=1e-5)


def test_the_solver_takes_a_table_with_a_step():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), initialize=2.5), pyo.Var()
    options = {"pw_pts": [0, 1, 1, 2, 4], "f_rule": [0, 1, 3, 2, 6], "pw_constr_type": "EQ"}
    m.table = pyo.Piecewise(m.y, m.x, **options)
    m.cost = pyo.Objective(expr=(m.y - 5) ** 2)
    pyo.SolverFactory("ident_ipopt").solve(m)
    assert m.x.value == pytest.approx(3.5)
    assert m.table.active and m.table.SOS2_sosconstraint.active


def test_a_grey_box_may_hold_the_objective():
    class Bowl(ExternalGreyBoxModel):
        input_names, has_objective = lambda self: ["u", "v"], lambda self: True

        def set_input_values(self, x):
            self.x = x

        def evaluate_objective(self):
            return (self.x[0] - 1) ** 2 + (self.x[1] + 2) ** 2

    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Bowl())
    m.line = pyo.Constraint(expr=sum(m.box.inputs.values()) == 0)
    pyo.SolverFactory("ident_ipopt").solve(m)
    assert [v.value for v in m.box.inputs.values()] == pytest.approx([1.5, -1.5], rel=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-14, 1e-3, 0.999999999, 1.0])
def test_differences_near_zero_and_at_the_edge_of_the_domain(x):
    def f(x):
        assert x <= 1
        return math.exp(3 * x)

    function = PyomoFunction(pyo.ExternalFunction(f), (True,))
    assert function.derivative(np.array([x]), 1) == pytest.approx(3 * f(x), rel=1e-6)
    assert function.derivative(np.array([x]), 2)[0] == pytest.approx(9 * f(x), rel=1e-2)


@pytest.mark.slow
def test_workers_receive_external_code(define):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Workers cannot import a test.
    fit = fitted(evaporator(define))
    one, two = (pi.bootstrap(fit, 4, seed=0, workers=n).estimates for n in (1, 2))
    np.testing.assert_allclose(one, two)
