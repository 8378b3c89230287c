"""The packed bed: the library finds the two thermal groups, and that mumax is identifiable."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import pyomo_ident as pi
from support.rga_paper import FLOWSHEETS

FOLDER = FLOWSHEETS / "packed_bed"
MAKER = SimpleNamespace(**runpy.run_path(str(FOLDER / "make_data.py")))
THERMAL, THETAS = list(MAKER.THERMAL), ["theta1", "theta2", "theta3"]
YIELDS = ["Yxs", "Ypx", "Yxco2", "Yxo2"]


def problem_of(name):
    return pi.load_study(FOLDER / f"{name}.toml").problem


def groups(values):
    return MAKER.thermal_groups(SimpleNamespace(**values))


def assert_recovers_the_truth(fit, form):
    """The fit's objective is SciPy's, and mumax and both groups are near their true values."""
    truth, data = MAKER.TRUE[form], fit.problem.data
    exact = MAKER.exact(fit.values.to_dict(), form=form).loc[:, "biomass":]
    errors = (exact - data[exact.columns]).to_numpy() / MAKER.SIGMA
    assert fit.converged
    assert fit.objective == pytest.approx((errors**2).sum(), rel=1e-4)
    assert abs(fit.values["mumax"] - truth["mumax"]) < 3 * fit.std_errors["mumax"]
    assert fit.std_errors["mumax"] < 0.04 * truth["mumax"]
    assert groups(fit.values) == pytest.approx(groups(truth), rel=0.06)


@pytest.mark.parametrize(
    ("name", "thermal"),
    [
        *((name, THERMAL) for name in ("study", "full_constant", "full_monod", "full_inhibited")),
        ("reparametrised", THETAS),
    ],
)
def test_the_thermal_parameters_have_rank_2_and_nothing_else_is_tied(name, thermal):
    sensitivity = pi.sensitivity(problem_of(name))
    found = sensitivity.dependencies()
    assert found.groups[-1] == thermal
    assert len(found.combinations[-1]) == 2
    assert all(set(group) <= set(thermal) for group in found.groups) and not found.no_effect
    assert found.rank == sensitivity.matrix.shape[1] - len(thermal) + 2
    assert pi.Sensitivity(sensitivity.matrix[thermal]).dependencies().rank == 2


def test_identify_keeps_mumax_and_two_thermal_parameters_of_the_short_form():
    result = pi.identify(problem_of("study"))
    assert len(result.subset) == 3 and "mumax" in result.subset
    assert all("tied" in reason for reason in result.reasons.values())
    assert_recovers_the_truth(result.fit, "short")


@pytest.mark.parametrize(
    ("name", "form", "thermal"),
    [("study", "short", THERMAL), ("reparametrised", "reparametrised", THETAS)],
)
def test_a_fit_of_everything_calls_just_the_thermal_parameters_undetermined(name, form, thermal):
    fit = pi.estimate(problem_of(name))
    assert fit.undetermined == thermal and np.isinf(fit.std_errors[thermal]).all()
    assert_recovers_the_truth(fit, form)


def test_mumax_has_no_effect_once_growth_is_over():
    """This is where the dissertation takes its sensitivities."""
    by_time = pi.sensitivity(problem_of("study")).matrix["mumax"].xs("biomass", level="output")
    largest = by_time.abs().groupby("time").max()
    assert largest[24] < 1e-3 * largest.max()


@pytest.mark.slow
def test_identify_on_the_full_form_leaves_most_of_the_physiology_fixed():
    result = pi.identify(problem_of("full_inhibited"))
    assert {"mumax", "k1", *YIELDS} <= set(result.subset)
    assert len(set(result.subset) & set(THERMAL)) == 2
    assert {"Ks", "alpha", "gamma_s0", "gamma_d0"} <= set(result.reasons)
    assert_recovers_the_truth(result.fit, "full")


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "own"), [("constant", []), ("monod", ["Ks"])])
def test_the_simpler_growth_laws_cannot_fit_inhibited_growth(growth, own):
    subset = ["mumax", "rho_s", "Cps", *YIELDS, "Ed", *own]
    fit, count = pi.estimate(problem_of(f"full_{growth}"), subset, "lm"), 1350
    assert fit.converged and len(fit.residuals) == count
    assert fit.objective > count + 2.5 * np.sqrt(2 * count)
