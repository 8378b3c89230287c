"""Meshes that the user chose are kept, and their error is measured."""

import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support.dynamics import TIMES
from support.models import series_exact, series_model, series_problem


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_model_that_the_user_discretised(scheme):
    m = series_model()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=25, ncp=3, scheme=scheme)
    fit = pi.estimate(series_problem(series_exact(TIMES), m))
    assert fit.route == "general"
    assert fit.values.to_numpy() == pytest.approx([0.7, 0.25], rel=1e-4)
    assert fit.mesh_error < 0.01


def test_coarse_discretisation_is_reported():
    m = series_model()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)
    fit = pi.estimate(series_problem(series_exact(range(11)), m))
    assert fit.mesh_error > 1
    assert "too coarse" in fit.summary()
    with pytest.warns(pi.IdentWarning, match="too coarse"):
        fit.predict()


def test_mesh_set_by_the_user_is_kept_and_measured():
    data = series_exact([5, 10])
    coarse = pi.estimate(series_problem(data, mesh=pi.Mesh(elements=4, points=1)), [])
    assert coarse.residuals.iloc[0] == pytest.approx(data.A[0] - 1 / (1 + 2.5) ** 2)
    exact = series_exact([5], 1.0, 0.4)
    assert coarse.mesh_error >= abs(1 / 3.5**2 - exact.A[0]) / 0.01 * 0.999
    assert "too coarse" in coarse.summary()
