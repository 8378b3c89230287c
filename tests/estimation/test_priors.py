"""Joint priors against the closed form, fits as priors, and both from study files."""

import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from support import lines
from support.models import regression

X = np.linspace(0, 4, 12)
DATA = lines.noisy(X)
MEAN, COVARIANCE = np.array([1.1, 1.9]), np.array([[0.004, 0.001], [0.001, 0.0009]])
PRIOR = pi.Prior({"a": 1.1, "b": 1.9}, COVARIANCE)


def fitted(data, prior=None, parameters=("a", "b"), **options):
    return pi.estimate(lines.problem(data, parameters, {"prior": prior}, u=0.1), **options)


def assert_same(fit, other, names=("a", "b")):
    names = list(names)
    assert fit.values[names].to_numpy() == pytest.approx(other.values[names].to_numpy())
    assert fit.covariance.loc[names, names].to_numpy() == pytest.approx(
        other.covariance.loc[names, names].to_numpy()
    )


@pytest.mark.parametrize("method", ["ipopt", "lm"])
def test_joint_prior_matches_the_closed_form(method):
    shuffled = pd.DataFrame(COVARIANCE, [*"ab"], [*"ab"]).loc[[*"ba"], [*"ab"]]
    fit = fitted(DATA, pi.Prior(pd.Series({"b": 1.9, "a": 1.1}), shuffled), method=method)
    design = lines.designs(X)[0]
    precision = design.T @ design / 0.01 + np.linalg.inv(COVARIANCE)
    mean = np.linalg.solve(precision, design.T @ DATA.u / 0.01 + np.linalg.solve(COVARIANCE, MEAN))
    assert fit.values.to_numpy() == pytest.approx(mean)
    assert fit.covariance.to_numpy() == pytest.approx(np.linalg.inv(precision))
    chosen = pi.select(pi.sensitivity(fit), 2)
    assert chosen.value == pytest.approx(np.linalg.slogdet(precision * np.outer(mean, mean))[1])


def test_prior_changes_the_selection():
    tight = pi.Prior({"a": 1.5}, [[1e-8]])
    for prior, best in (None, ["b"]), (tight, ["a"]):
        problem = lines.problem(DATA, options={"prior": prior}, u=0.1)
        assert pi.select(pi.sensitivity(problem), 1).subset == best


def test_fits_in_turn_equal_one_fit_of_everything():
    first, second = fitted(DATA[::3]), fitted(DATA[1::3])
    assert_same(fitted(DATA[2::3], fitted(DATA[1::3], first)), fitted(DATA))
    assert_same(fitted(DATA[2::3], [first, second]), fitted(DATA))
    assert first.as_prior().precision.to_numpy() == pytest.approx(np.linalg.inv(first.covariance))


def test_tied_fit_passes_on_its_combination():
    first, second = DATA.iloc[[3]], DATA.iloc[[9]]
    assert fitted(first).undetermined == ["a", "b"]
    assert_same(fitted(second, fitted(first)), fitted(DATA.iloc[[3, 9]]))


def test_parameter_that_the_next_problem_lacks_is_integrated_out():
    first, y = fitted(DATA), [1.2, 0.9]
    data = {"x": [0, 1], "y": y}
    fit = pi.estimate(regression(lambda m: m.a + 0 * m.x, data, {"a": 1}, 0.1, prior=first))
    marginal = {"start": 1, "prior": (first.values["a"], first.std_errors["a"])}
    assert_same(
        fit, pi.estimate(regression(lambda m: m.a + 0 * m.x, data, {"a": marginal}, 0.1)), "a"
    )


def test_doubtful_priors_are_said():
    assert "count twice" in fitted(DATA, fitted(DATA)).warnings[-1]
    bounded = fitted(DATA[::2], parameters=["a", pi.Parameter("b", bounds=(0, 1.8))])
    assert any("b was at a bound" in each for each in fitted(DATA[1::2], bounded).warnings)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pi.Prior([1, 2], COVARIANCE), "must map"),
        (lambda: pi.Prior({"a": 1}, COVARIANCE), "1 rows of 1"),
        (lambda: pi.Prior({"a": 1, "b": 2}, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: pi.Prior({"a": 1, "b": 2}, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: fitted(DATA, pi.Prior({"aa": 1}, [[1]])), "Did you mean 'a'"),
        (lambda: fitted(DATA, (1, 2)), "prior must be"),
        (lambda: fitted(DATA, PRIOR, [pi.Parameter("a", prior=(1, 1)), "b"]), "of its own"),
        (lambda: fitted(DATA, fitted(DATA[:1]), ["b"]), "says nothing"),
        (lambda: pi.estimate(lines.problem(DATA[:2], u=None)).as_prior(), "standard errors"),
    ],
)
def test_bad_priors(declare, message):
    with pytest.raises(pi.OptionError, match=message):
        declare()


@pytest.fixture
def study(tmp_path):
    """Writes a study file, and returns its fit."""
    (tmp_path / "model.py").write_text("from support.lines import build\n")

    def run(name, data, outputs='u = { model = "u", sigma = 0.1 }', rest=""):
        data.to_csv(tmp_path / f"{name}.csv", index=False)
        (tmp_path / f"{name}.toml").write_text(
            f'model = "model.py:build"\n[data]\nfile = "{name}.csv"\n[inputs]\nx = "x"\n'
            f"[parameters]\na = 1.5\nb = 1.5\n[outputs]\n{outputs}\n{rest}"
        )
        return pi.estimate(pi.load_study(tmp_path / f"{name}.toml").problem)

    return run


def test_priors_in_a_study_file(study):
    given = f'parameters = ["a", "b"]\nmean = {MEAN.tolist()}\ncovariance = {COVARIANCE.tolist()}\n'
    assert_same(study("first", DATA[::2], rest=f"[[prior]]\n{given}"), fitted(DATA[::2], PRIOR))
    second = study("second", DATA[1::2], rest='[prior]\nstudy = "first.toml"')
    assert_same(second, fitted(DATA, PRIOR))


@pytest.mark.parametrize(
    ("text", "sigma", "rest", "options"),
    [
        (
            '"estimated"',
            pi.EstimatedNoise(),
            'loss = "huber"\nthreshold = 2',
            {"loss": pi.Loss("huber", 2)},
        ),
        (
            '"replicates"',
            pi.ReplicateNoise(),
            "correlation.u.v = 0.3",
            {"noise_correlation": {("u", "v"): 0.3}},
        ),
        ('"linear", absolute = 0.05', pi.LinearNoise(absolute=0.05), "", {}),
        (
            '"log", sigma = 0.05',
            pi.LogNoise(0.05),
            'correlation = "estimate"',
            {"noise_correlation": "estimate"},
        ),
    ],
)
def test_noise_in_a_study_file(study, text, sigma, rest, options):
    data = lines.noisy(np.repeat(X, 2))
    outputs = (
        f'u = {{ model = "u", sigma = {{ kind = {text} }} }}\nv = {{ model = "v", sigma = 0.5 }}'
    )
    expected = pi.estimate(lines.problem(data, options=options, u=sigma, v=0.5))
    assert_same(study("noise", data, outputs, f"[noise]\n{rest}"), expected)


@pytest.mark.parametrize(
    ("sigma", "rest", "message"),
    [
        ('{ kind = "liner" }', "", "Did you mean 'linear'"),
        ('{ kind = "log", relative = 1 }', "", "unknown key 'relative'"),
        ("{ relative = 1 }", "", "kind is missing"),
        ("0.1", "[noise]\nthreshold = 2", "loss is missing"),
        ("0.1", "[noise]\ncorrelation = true", "correlation must be"),
        ("0.1", '[prior]\nstudy = "bad.toml"', "its own prior"),
        ("0.1", '[prior]\nstudy = "none.toml"', "cannot be read"),
        (
            "0.1",
            '[prior]\nparameters = ["a"]\nmean = [1, 2]\ncovariance = [[1]]',
            "a mean for each",
        ),
        ("0.1", '[prior]\nparameters = ["a"]\nmean = [1]\ncovariance = [["x"]]', "finite numbers"),
    ],
)
def test_bad_study_files(study, sigma, rest, message):
    with pytest.raises(pi.StudyError, match=message):
        study("bad", DATA, f'u = {{ model = "u", sigma = {sigma} }}', rest)
