import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support.models import regression, series_problem


def ishigami():
    def formula(m):
        return pyo.sin(m.a) + 7 * pyo.sin(m.b) ** 2 + 0.1 * m.c**4 * pyo.sin(m.a)

    starts = {name: {"start": 1.0, "bounds": (-np.pi, np.pi)} for name in "abc"}
    return regression(formula, {"y": [0.0]}, starts)


def ishigami_indices():
    a, b, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([[a, a + both, both], [b, b, 0], [0, both, both]]) / (a + b + both)


def test_ishigami_matches_its_closed_form():
    found = pi.sobol(ishigami(), seed=0)
    indices = np.column_stack([found.first_order, found.total, found.interaction])
    np.testing.assert_allclose(indices, ishigami_indices(), atol=0.01)
    assert found.ranking.order == ["a", "b", "c"] and not found.warnings


def test_the_error_bars_match_the_errors():
    problem = ishigami()
    tables = np.array([pi.sobol(problem, samples=1024, seed=seed).table for seed in range(20)])
    errors = np.sqrt(((tables[..., :3] - ishigami_indices()) ** 2).mean())
    assert np.sqrt((tables[..., 3:] ** 2).mean()) == pytest.approx(errors, rel=0.3)


def test_each_distribution_gives_its_variance():
    starts = {
        "a": {"start": 1.0, "bounds": (0, 3)},
        "b": {"start": 1.0, "prior": (1, 0.5)},
        "c": {"start": 1.0, "bounds": (0.1, 3), "log": True},
        "d": 2.0,
        "e": 0.0,
    }
    problem = regression(lambda m: m.a + m.b + m.c + m.d + m.e, {"y": [0.0]}, starts)
    found = pi.sobol(problem, seed=0, ranges={"e": (-1, 0)})
    variances = np.array(
        [0.75, 0.25, 8.99 / 2 / np.log(30) - (2.9 / np.log(30)) ** 2, 1 / 3, 1 / 12]
    )
    np.testing.assert_allclose(found.total, variances / variances.sum(), atol=3e-3)
    assert "For lack of bounds, d " in found.warnings[0]
    with pytest.raises(pi.OptionError, match="Nothing gives e a range"):
        pi.sobol(problem)


def test_the_ranking_backs_off_until_the_information_is_invertible():
    data = {"x": [1.0, 2, 3, 4], "y": [2.0, 4, 6, 8]}
    starts = {"a": 3.0, "b": 2.0, "c": 1.0, "d": 30.0}
    problem = regression(lambda m: (m.a + m.b) * m.x + m.c * m.x**-1 + m.d, data, starts, 1.0)
    ranking = pi.sobol(problem, spread=0.2, samples=512, seed=0).ranking
    assert (ranking.order, ranking.subset) == (list("dabc"), ["d", "a"])
    assert "keeps 2 of 4" in ranking.summary()
    assert pi.identify(problem, "intensive", ranking=ranking).subset[0] in "da"


def test_a_dynamic_model_by_output_and_on_any_workers():
    found = pi.sobol(series_problem(), spread=0.5, samples=128, seed=1)
    np.testing.assert_allclose(found.by_output.loc["A", "total"], [1, 0], atol=0.1)
    assert found.by_measurement.loc[(1, 10.0, "B", "k2"), "total"] > 0.8
    again = pi.sobol(series_problem(), spread=0.5, samples=128, seed=1, workers=2)
    pd.testing.assert_frame_equal(again.table, found.table, check_exact=True)


def test_points_without_a_solution_are_counted():
    starts = {"a": {"start": 1.0, "bounds": (-0.1, 2)}, "b": {"start": 1.0, "bounds": (0, 1)}}
    problem = regression(lambda m: pyo.sqrt(m.a) + m.b, {"y": [0.0]}, starts)
    found = pi.sobol(problem, samples=1024, seed=0)
    assert found.failed == pytest.approx(1024 * (1 - (2 / 2.1) ** 2), rel=0.1)
    assert found.total["a"] == pytest.approx(4 / 7, abs=0.05) and "no solution" in found.summary()
    with pytest.raises(pi.SolveError, match="narrower"):
        pi.sobol(problem, samples=64, ranges={"a": (-2, -1)})
