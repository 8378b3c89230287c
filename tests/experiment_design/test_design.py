"""Designs against closed forms, published optima and brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ident as pi
from support import reactor
from support.formulas import dynamic_model, dynamic_problem, steady_problem

SERIES = {"k1": 0.7, "k2": 0.2}, {"A": "-k1*A", "B": "k1*A - k2*B"}, ["B"], {"A": 1.0, "B": 0.0}
UNIT = {"x": (-1, 1)}


def design(*arguments, **options):
    return pi.design(*arguments, **{"seed": 0, "starts": 2} | options)


def quadratic(**options):
    values = dict.fromkeys("abc", 1.0)
    return steady_problem(values, ["a + b*x + c*x**2"], {"x": [0.0]}, **{"sigma": 1.0} | options)


def decay(**options):
    return steady_problem({"k": 0.5}, ["exp(-k*x)"], {"x": [1.0]}, **{"sigma": 0.1} | options)


def test_box_and_lucas_from_a_singular_start():
    result = design(dynamic_problem(*SERIES, sigma=0.1), {"t": [0.0, 0.0]}, {"t": (0, 20)})
    assert result.data["t"].tolist() == pytest.approx([1.2295, 6.8577], abs=1e-4)
    assert (result.start_value, result.converged, result.warnings) == (-np.inf, True, [])
    filled = result.data.assign(out0=result.predictions["out0"])
    model = dynamic_model(*SERIES)
    fit = pi.estimate(
        pi.Problem(model, filled, ["k1", "k2"], {"out0": pi.Output("B", 0.1)}, time="t")
    )
    assert result.std_errors.to_dict() == pytest.approx(fit.std_errors.to_dict(), rel=1e-3)
    matrix = pi.sensitivity(fit).matrix.to_numpy()
    assert result.value == pytest.approx(np.linalg.slogdet(matrix.T @ matrix)[1], abs=1e-5)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_decay_is_sampled_at_once_and_after_its_time_constant():
    problem = steady_problem({"a": 2.0, "k": 0.5}, ["a*exp(-k*x)"], {"x": [1.0]})
    assert design(problem, {"x": [1, 1]}, {"x": (0, 20)}).data["x"].tolist() == pytest.approx(
        [0, 2], abs=1e-4
    )


@pytest.mark.slow
def test_the_reactor_with_many_optima():
    result = pi.design(reactor.reactor_problem(), reactor.TEMPLATE, reactor.RANGES, seed=3)
    exact = reactor.exact_log10_det(result.data["CA0"][0], result.data["T"].to_numpy())
    assert [exact, result.value / np.log(10)] == pytest.approx([reactor.BEST] * 2, abs=1e-4)


@pytest.mark.parametrize(
    ("criterion", "options", "middle", "value"),
    [
        ("D", {}, 1 / 3, np.log(4)),
        ("A", {}, 1 / 2, 8 / 3),
        ("E", {}, 3 / 5, 3 / 5),
        ("D", {"parameters": "c"}, 1 / 2, np.log(3 / 4)),
        ("prediction", {"predict": pd.DataFrame({"x": [2.0]})}, 3 / 7, 49 / 3),
    ],
)
def test_the_classical_weights_of_a_quadratic(criterion, options, middle, value):
    result = design(quadratic(), {"x": [0.0] * 3}, UNIT, criterion, weights=True, **options)
    assert result.data["x"].tolist() == pytest.approx([-1, 0, 1], abs=2e-3)
    assert [result.weights[1], result.value] == pytest.approx([middle, value], rel=2e-3)


def test_atkinson_and_fedorov():
    true = steady_problem(
        {"a": 4.5, "b": -1.5, "c": -2.0}, ["a + b*exp(x) + c*exp(-x)"], {"x": [0]}
    )
    result = design(true, {"x": [0.0] * 4}, UNIT, "T", rival=quadratic(), weights=True)
    assert result.data["x"].tolist() == pytest.approx([-1, -0.6695, 0.144, 0.957], abs=5e-4)
    assert result.weights.tolist() == pytest.approx([0.253, 0.428, 0.247, 0.072], abs=5e-4)


def test_a_fit_adds_to_its_data_and_frees_what_was_fixed():
    data = {"x": [-1.0, -1.0, 1.0], "out0": [1.1, 0.9, 3.0]}
    problem = steady_problem(dict.fromkeys("abc", 1.0), ["a + b*x + c*x**2"], data, sigma=0.1)
    result = design(pi.estimate(problem, ["a", "b"]), {"x": [0.5]}, UNIT)
    assert (result.data["x"][0], result.frees) == (pytest.approx(0, abs=1e-4), ["c"])
    powers = np.vander([-1, -1, 1, 0], 3, increasing=True) / 0.1
    expected = np.sqrt(np.diag(np.linalg.inv(powers.T @ powers)))
    assert result.std_errors.tolist() == pytest.approx(expected, rel=1e-4)


def test_the_variance_of_an_optimal_cost():
    data = {"x": [-1.0, 0.0, 1.0], "out0": [1.0, 1.0, 3.0]}
    fit = pi.estimate(
        steady_problem(dict.fromkeys("abc", 1.0), ["a + b*x + c*x**2"], data, sigma=0.1)
    )
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.x = pyo.Var(initialize=0.0)
    m.cost = pyo.Objective(expr=m.a + m.b * m.x + m.c * m.x**2)
    result = design(fit, {"x": [0.5] * 2}, UNIT, "cost", optimum=pi.optimize(fit, m))

    def variance(x):
        powers, gradient = np.vander([-1, 0, 1, x, x], 3) / 0.1, np.vander([-0.5], 3)[0]
        return gradient @ np.linalg.solve(powers.T @ powers, gradient)

    assert result.value == pytest.approx(minimize_scalar(variance, bounds=(-1, 0)).fun, rel=1e-4)


def test_noise_that_grows_with_the_signal():
    result = design(decay(sigma=pi.LinearNoise(0.1, 0.01)), {"x": [1.0]}, {"x": (0, 20)})
    best = minimize_scalar(lambda x: -x / (0.1 + 0.01 * np.exp(0.5 * x)), bounds=(0, 20))
    assert result.data["x"][0] == pytest.approx(best.x, rel=1e-4)
    assert design(
        decay(sigma=pi.LogNoise(0.1)), {"x": [1.0]}, {"x": (0, 8)}
    ).value == pytest.approx(np.log(40**2))


def test_correlated_noise_and_cells_that_are_not_measured():
    given = {"a": 1.0}, ["a*x", "a"], {"x": [1.0], "out0": 1.0, "out1": 1.0}
    problem = steady_problem(*given, sigma=1.0, noise_correlation={("out0", "out1"): 0.5})
    result = design(problem, {"x": [0, 0], "out0": [0, 0], "out1": [0, None]}, {"x": (-1, 1.5)})
    assert result.data["x"].tolist() == [-1, 1.5]
    assert result.value == pytest.approx(np.log(3 / 0.75 + 1.5**2))


def test_a_robust_design_samples_at_the_mean_rate():
    problem = decay(declared=[pi.Parameter("k", uncertainty=0.8, log=True)])
    result = design(problem, {"x": [1.0]}, {"x": (0, 20)}, robust=400)
    assert result.data["x"][0] == pytest.approx(2 / np.exp(0.8**2 / 2), rel=0.02)


def test_spacing_held_rows_and_constraints():
    problem = dynamic_problem({"k": 0.5}, {"x": "-k*x"}, ["x"], {"x": 1.0}, sigma=0.1)
    spaced = design(problem, {"t": [0, 1, 1]}, {"t": (0, 9)}, spacing=1.0, hold={"t": [0]}).data[
        "t"
    ]
    best = minimize_scalar(
        lambda t: -(t**2) * np.exp(-t) - (t + 1) ** 2 * np.exp(-t - 1), bounds=(0, 9)
    )
    assert spaced.tolist() == pytest.approx([0, best.x, best.x + 1], abs=1e-4)
    for rule in (lambda d: [d["t"].sum() <= 3], lambda d: d["t"][0] + d["t"][1] == 3):
        found = design(problem, {"t": [4, 5]}, {"t": (0, 9)}, constraints=rule)
        assert found.data["t"].tolist() == pytest.approx([1.5, 1.5], abs=1e-3)


@pytest.mark.parametrize("own", [True, False])
def test_a_limit_holds_between_the_samples(own):
    model = dynamic_model(*SERIES[:3], {"A": "c0", "B": 0.0}, ["c0"], end=10.0)
    model.B.setub(0.9 if own else None)
    data = pd.DataFrame({"t": [0.5, 10.0], "c0": 1.0, "B": np.nan})
    problem = pi.Problem(model, data, ["k1", "k2"], {"B": pi.Output("B", 0.1)}, {"c0": "c0"}, "t")
    result = design(problem, data, {"c0": (0.1, 5)}, limits=None if own else {"B": (None, 0.9)})
    peak = (0.7 / 0.2) ** (0.2 / (0.2 - 0.7))
    assert result.data["c0"].tolist() == pytest.approx([0.9 / peak] * 2, rel=2e-5)


def test_a_steady_limit_and_one_that_cannot_be_met():
    problem = quadratic(limits=["a + b*x <= 1.5"])
    assert design(problem, {"x": [0] * 3}, UNIT).data["x"].tolist() == pytest.approx(
        [-1, -0.25, 0.5], abs=1e-4
    )
    with pytest.raises(pi.DataError, match="meets limit0"):
        design(problem, {"x": [0] * 3}, {"x": (0.6, 1)})


def test_a_batch_spreads_its_temperatures_and_new_runs_get_their_own_parameters():
    given = {"k": 1.0, "E": 1.0, "c": 2.0}, {"x": "-k*exp(E*u)*x"}, ["x"], {"x": "c"}
    declared = ["k", "E", pi.Parameter("c", per_experiment=True, prior=(2.0, 1.0))]
    data = {"run": ["old"] * 2, "t": [0.0, 1.0], "u": 0.0}
    problem = dynamic_problem(*given, data, sigma=0.01, declared=declared)
    template = {"run": ["a", "a", "b", "b"], "t": [0.0, 1.0] * 2, "u": 0.0}
    result = design(problem, template, {"u": (-0.5, 0.5)}, constant="u")
    assert sorted(result.data["u"]) == [-0.5, -0.5, 0.5, 0.5]
    assert list(result.std_errors.index) == ["k", "E", "c@old", "c@a", "c@b"]


def test_ties_and_too_few_samples_are_said():
    tied = steady_problem({"a": 1.0, "b": 2.0, "k": 0.5}, ["a*b*exp(-k*x)"], {"x": [1]}, sigma=0.1)
    result = design(tied, {"x": [1, 1]}, {"x": (0, 20)}, "A", parameters="k")
    assert result.data["x"].tolist() == pytest.approx([0, 2.218], abs=1e-3)
    assert "No design of this template" in result.warnings[0] and np.isinf(result.std_errors["a"])
    few = design(quadratic(), {"x": [0, 0]}, UNIT)
    assert few.value == -np.inf and any("too few samples" in each for each in few.warnings)


def test_designs_at_which_the_model_blows_up_are_passed_over():
    problem = dynamic_problem(
        {"k": 1.0}, {"x": "k*x**2"}, ["x"], {"x": "c0"}, {"t": [1], "c0": [0.1]}, sigma=1
    )
    result = design(problem, {"t": [1.0], "c0": [3.0]}, {"c0": (0, 3)}, limits={"x": (None, 9)})
    assert result.data["c0"][0] == pytest.approx(0.9, rel=1e-5)


@pytest.mark.slow
def test_a_model_that_is_no_initial_value_problem():
    model = dynamic_model(
        {"k": 2.0}, {"x": "sin(6.283185307179586*t) - k*u0*x"}, ["x"], {"x": None}, ["u0"]
    )
    model.periodic = pyo.Constraint(expr=model.x[0] == model.x[1])
    data = pd.DataFrame({"t": [0.25, 0.5], "u0": 1.0, "x": np.nan})
    problem = pi.Problem(model, data, ["k"], {"x": pi.Output("x", 0.1)}, {"u0": "u0"}, "t")
    result = design(problem, data, {"u0": (0.5, 10)}, starts=1)
    assert result.data["u0"][0] == pytest.approx(np.pi, rel=1e-3)
    assert any("central differences" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"z": (0, 1)}}, "Unknown time or input column"),
        ({"vary": {"t": (2, 1)}}, "in order"),
        ({"vary": {"t": (-1, 1)}}, "starts at time 0"),
        ({"spacing": 6.0}, "do not fit"),
        ({"criterion": "cost"}, "go together"),
        ({"constraints": lambda d: [d["t"].mean() is None]}, "Pyomo relations"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(pi.OptionError, match=message):
        design(dynamic_problem(*SERIES), {"t": [1, 2]}, **{"vary": {"t": (0, 5)}} | options)


@pytest.mark.parametrize("criterion", "DAE")
def test_sensors_agree_with_enumeration(criterion):
    random = np.random.default_rng(ord(criterion))
    gradients, costs = random.normal(size=(9, 3)).round(3), random.integers(1, 6, 9)
    formulas = ["{}*a + {}*b + {}*c + x".format(*row) for row in gradients]
    problem = steady_problem(dict.fromkeys("abc", 1.0), formulas, {"x": [1.0]})
    sensors = {f"s{n}": pi.Sensor(f"out{n}", 1.0, cost) for n, cost in enumerate(costs)}
    result = pi.choose_sensors(problem, sensors, 12, criterion=criterion)

    def score(chosen):
        values = np.linalg.eigvalsh(gradients.T * chosen @ gradients).clip(min=1e-30)
        return {"D": np.log(values).sum(), "A": -np.sum(1 / values), "E": values[0]}[criterion]

    best = max((z for z in itertools.product([0, 1], repeat=9) if costs @ z <= 12), key=score)
    assert result.proven and result.table["chosen"].tolist() == list(best)
    assert abs(result.value) == pytest.approx(abs(score(best)))
    hurried = pi.choose_sensors(problem, sensors, 12, time_limit=1e-9)
    assert hurried.proven == (hurried.bound == hurried.value) == (criterion == "A")
    assert hurried.bound >= pi.choose_sensors(problem, sensors, 12).value >= hurried.value - 1e-9


STUDY = """
model = "model.py:build"
profile = false
structural = true
data = { file = "data.csv", time = "t" }
outputs.B = { model = "B", sigma = 0.01 }
parameters = { k1 = 0.7, k2 = 0.2 }
estimate = {}
design = { template = "next.csv", vary = { t = [0, 20] }, starts = 1, limits = { B = [0, inf] } }
choose_sensors = { budget = 5, sensors.A = { model = "A", sigma = 0.01, cost_per_sample = 1 } }
"""


@pytest.mark.slow
def test_a_study_reports_its_design_and_never_replaces_the_table(tmp_path):
    model = (
        f"from support.formulas import dynamic_model\nbuild = lambda: dynamic_model(*{SERIES})\n"
    )
    files = {"study.toml": STUDY, "model.py": model, "next.csv": "t\n1\n2\n"}
    for name, text in (files | {"data.csv": "t,B\n1,0.45\n2,0.59\n3,0.6\n"}).items():
        (tmp_path / name).write_text(text)
    result = pi.load_study(tmp_path).run(seed=1)
    assert result.failures == {} and result.analyses["choose_sensors"].chosen == ["A"]
    page = result.save(tmp_path / "out").read_text("utf-8")
    assert all(text in page for text in ("Plot: Design", "Structural identifiability", "Buy A"))
    (table,) = (tmp_path / "out").glob("design-*.csv")
    assert pd.read_csv(table)["B"].isna().all()
    table.write_text("filled in")
    result.save(tmp_path / "out")
    assert table.read_text() == "filled in"


def test_a_batch_for_a_problem_of_one_experiment():
    given = {"k": 1.0, "E": 1.0}, {"x": "-k*exp(E*u0)*x"}, ["x"], {"x": 1.0}
    problem = dynamic_problem(*given, {"t": [1.0], "u0": 0.0}, sigma=0.01)
    template, vary = {"batch": [1, 2], "t": 1.0, "out0": [0.3, 0.4]}, {"u0": (-0.1, 0.1)}
    warnings = " ".join(design(problem, template, vary).warnings)
    assert "'batch' was not used" in warnings and "no measurements of this design" in warnings
    result = design(problem, template, vary, experiment="batch")
    assert sorted(result.data["u0"]) == [-0.1, 0.1] and result.blank["out0"].isna().all()


def test_noisy_inputs_are_taken_as_exact_and_that_is_said():
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    data = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [1.1, 1.9, 3.1]})
    problem = pi.Problem(
        m, data, [m.a, m.b], {"y": pi.Output(m.y, 0.1)}, {"x": pi.Input(m.x, sigma=0.1)}
    )
    result = design(pi.estimate(problem), {"x": [1.0]}, {"x": (0, 5)})
    assert result.data["x"][0] == 5 and "taken as exact" in result.warnings[-1]
    assert pi.structural(problem).identifiable == ["a", "b"]
