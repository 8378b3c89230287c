import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_ident as pi
from support import alberton
from support.models import regression, series_data, series_exact, series_problem

X = np.arange(1.0, 7.0)
NOISE = np.array([0.1, -0.2, 0.05, 0.1, -0.1, 0.02])
CHI2 = stats.chi2.ppf(0.95, 2)


def area(polygon):
    x, y = polygon.to_numpy().T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_a_linear_model_has_its_ellipse_with_a_third_parameter_free():
    data, starts = {"x": X, "y": 2 * X + NOISE}, {"a": 1.0, "b": 0.0, "c": 0.1}
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b + m.c * m.x**2, data, starts))
    found = pi.region(fit, "c", "a", slices=11, starts=3)
    precision = np.linalg.inv(fit.covariance.loc[["c", "a"], ["c", "a"]])
    for polygon in (found.boundary, found.ellipse):
        offsets = (polygon - fit.values[["c", "a"]])[["c", "a"]].to_numpy()
        distances = np.einsum("ni,ij,nj->n", offsets, precision, offsets)
        np.testing.assert_allclose(distances, 2 * stats.f.ppf(0.95, 2, 3), rtol=2e-4)
    assert (found.shape, found.pieces, found.warnings) == ("connected", 1, [])


def test_a_thin_bent_region_is_connected_and_has_the_area_of_a_grid():
    x = np.array([0.2, 0.4, 0.6, 0.8, 1.0])
    y = 3 * (1 - np.exp(-0.5 * x)) + NOISE[:5] / 10
    problem = regression(
        lambda m: m.a * (1 - pyo.exp(-m.k * m.x)), {"x": x, "y": y}, {"a": 3, "k": 0.5}, 0.02
    )
    fit = pi.estimate(problem)
    found = pi.region(fit, "a", "k", slices=41, starts=4)
    a, k = np.meshgrid(np.linspace(1, 11, 2001), np.linspace(0.05, 1.05, 1001))
    totals = sum((a * (1 - np.exp(-k * u)) - v) ** 2 for u, v in zip(x, y, strict=True)) / 0.02**2
    assert found.shape == "connected"
    assert area(found.boundary) == pytest.approx((totals < fit.objective + CHI2).mean() * 10, 0.02)


def test_a_mirror_image_is_a_second_piece():
    data = {"x": X, "y": 2 * X + NOISE}
    fit = pi.estimate(regression(lambda m: m.a**2 * m.x + m.b, data, {"a": 1, "b": 1}, 0.1))
    found = pi.region(fit, "a", "b", slices=7, starts=3)
    assert (found.shape, found.pieces) == ("disconnected", 2)
    assert found.minima["a"].tolist() == pytest.approx([fit.values["a"], -fit.values["a"]])


def test_two_minima_in_one_piece_are_connected():
    problem = regression(
        lambda m: m.a**2 * m.x + m.b, {"x": X, "y": 0.02 * X}, {"a": 1, "b": 1}, 0.1
    )
    assert pi.region(pi.estimate(problem), "a", "b", slices=9, starts=3).shape == "connected"


def test_a_search_gives_its_minima_and_its_points():
    starts = {name: {"start": 1.0 + n, "bounds": (0.05, 4)} for n, name in enumerate("ab")}
    y = np.exp(-0.3 * X / 2) + np.exp(-2 * X / 2)

    def formula(m):
        return pyo.exp(-m.a * m.x) + pyo.exp(-m.b * m.x)

    fit = pi.estimate(
        regression(formula, {"x": X / 2, "y": y}, starts, 0.03), search="swarm", seed=0
    )
    found = pi.region(fit, "a", "b", slices=7, starts=0)
    assert found.shape == "disconnected" and len(found.points) > 20
    a, b = found.points.to_numpy().T[..., None]
    assert (((np.exp(-a * X / 2) + np.exp(-b * X / 2) - y) ** 2).sum(1) <= CHI2 * 0.03**2).all()


def test_a_tie_is_open_and_has_no_ellipse():
    fit = pi.estimate(pi.Problem(**alberton.example_4_3()))
    found = pi.region(fit, *alberton.theta(1, 2), slices=5, starts=2)
    assert found.shape == "open" and found.ellipse.empty and "has no end" in found.summary()
    np.testing.assert_allclose(found.boundary.sum(axis=1), 2.987, atol=0.04)


def test_model_5_is_open_at_its_bound_as_printed():
    found = pi.region(
        pi.estimate(pi.Problem(**alberton.model_5())), *alberton.theta(1, 2), slices=7, starts=0
    )
    assert found.shape == "open" and "theta[2] meets its bound, 0" in found.warnings[0]


def test_a_dynamic_boundary_lies_on_the_threshold():
    data = series_data(noise=0.05)
    fit = pi.estimate(series_problem(data, sigma=0.05))
    found = pi.region(fit, "k1", "k2", slices=5, starts=0)
    totals = [
        ((series_exact(data.time, *k) - data) ** 2).to_numpy().sum() for k in found.boundary.values
    ]
    np.testing.assert_allclose(np.array(totals) / 0.05**2 - fit.objective, CHI2, rtol=1e-3)
    with pytest.raises(pi.OptionError, match="two different"):
        pi.region(fit, "k1", "k1")
