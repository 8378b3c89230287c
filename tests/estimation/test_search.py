"""Global searches against brute force, on models that fail, and however they are run."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_ident as pi
from support.cluster import cluster
from support.models import ode, regression, series_data, series_model, series_problem
from support.multimodal import oscillator, two_waves

SEARCHES = ["multistart", "swarm", "collision"]
SMALL = {"seed": 0, "evaluations": 120, "local_solves": 5}
X = np.linspace(0, 4, 9)
Y = 4 * X + np.random.default_rng(0).normal(0, 0.1, 9)


def square(start, **options):
    """y = a^2 x, whose minima are near a = 2 and a = -2."""
    return regression(lambda m: m.a**2 * m.x, {"x": X, "y": Y}, {"a": start}, 0.1, **options)


@pytest.mark.parametrize("search", SEARCHES)
def test_search_finds_what_a_local_solve_misses(search):
    problem, least = two_waves()
    assert pi.estimate(problem).objective > 10 * least
    fit = pi.estimate(problem, search=search, seed=0)
    assert fit.converged
    assert fit.objective == pytest.approx(least)
    minima = fit.search.minima
    assert minima["objective"].is_monotonic_increasing
    assert minima.loc[0, fit.estimated].to_numpy() == pytest.approx(fit.values.to_numpy())
    assert minima["times_found"].sum() == fit.search.solves["minimum"].count()
    assert f"{search} with seed 0" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_nineteen_seeds_of_twenty(search):
    problem, least = two_waves()
    fits = [pi.estimate(problem, search=search, seed=seed) for seed in range(20)]
    assert sum(fit.objective < least + 1e-3 for fit in fits) >= 19


def test_search_of_a_dynamic_model():
    problem, least = oscillator()
    fit = pi.estimate(problem, search="multistart", **SMALL)
    assert fit.objective == pytest.approx(least, rel=1e-4)
    assert fit.mesh_error < 2e-3


@pytest.mark.parametrize("search", SEARCHES)
def test_equal_minima_are_listed_and_the_start_chooses(search):
    root = np.sqrt(X @ Y / (X @ X))
    for sign in 1, -1:
        fit = pi.estimate(square({"start": sign, "bounds": (-5, 5)}), search=search, **SMALL)
        assert fit.search.minima["a"].to_numpy() == pytest.approx([sign * root, -sign * root])
        assert "cannot tell this minimum from 1 more" in fit.warnings[0]


def test_points_along_a_tie_are_one_minimum():
    starts = {name: {"start": 1, "bounds": (0.5, 8)} for name in "ab"}
    problem = regression(lambda m: m.a * m.b * m.x, {"x": X, "y": Y}, starts, 0.1)
    assert len(pi.estimate(problem, search="multistart", **SMALL).search.minima) == 1


@pytest.mark.parametrize("search", SEARCHES)
def test_evaluations_are_kept_and_give_the_likelihood_region(search):
    problem = square({"start": 1, "bounds": (-2.1, 2.1)})
    fit = pi.estimate(problem, search=search, seed=1, evaluations=2001, local_solves=2)
    found = fit.search
    expected = (((found.points.to_numpy() ** 2 * X - Y) / 0.1) ** 2).sum(axis=1)
    assert found.objectives.to_numpy() == pytest.approx(expected)
    assert (len(expected), len(found.solves)) == (2001, 2)
    inside = np.flatnonzero(expected <= fit.objective + stats.chi2.ppf(0.9, 1))
    assert len(inside) > 2
    assert list(found.region(0.9).index) == list(inside)


@pytest.mark.parametrize("search", ["multistart", "swarm"])
def test_points_that_blow_up_are_recorded(search):
    m = ode(lambda m, t: [m.k * m.x[t] ** 2], {"x": 1.0}, {"k": 0.1}, end=4)
    data = pd.DataFrame({"time": X, "x": 1 / (1 - 0.2 * X)})
    problem = pi.Problem(m, data, [pi.Parameter("k", bounds=(0, 1))], {"x": m.x}, time="time")
    fit = pi.estimate(problem, search=search, seed=0, evaluations=24, local_solves=2)
    assert fit.values["k"] == pytest.approx(0.2, rel=1e-5)
    failed = np.isinf(fit.search.objectives)
    assert fit.search.failures > 5
    assert list(failed) == list(fit.search.points["k"] > 0.25)


def test_failed_start_is_recorded_and_failure_everywhere_is_an_error():
    data, start = {"x": X, "y": np.log(7 - X)}, {"a": {"start": 1, "bounds": (0, 10)}}
    problem = regression(lambda m: pyo.log(m.a - m.x), data, start)
    fit = pi.estimate(problem, search="multistart", **SMALL)
    assert fit.values["a"] == pytest.approx(7)
    assert "not finite" in fit.search.solves["error"][0]
    assert len(fit.search.minima) == 1
    with pytest.raises(pi.SolveError, match="solution at 0 of 120 points"):
        pi.estimate(problem, search="swarm", box={"a": (0, 3)}, **SMALL)


@pytest.mark.parametrize(
    ("declared", "box", "expected"),
    [
        ({"start": 3}, None, (0.03, 300, True, True)),
        ({"start": -3}, None, (-300, -0.03, True, True)),
        ({"start": 3, "bounds": (0, None)}, None, (0, 300, False, True)),
        ({"start": 3, "bounds": (0, 9), "log": True}, None, (0.03, 9, True, True)),
        ({"start": 0, "prior": (1, 2)}, None, (-7, 9, False, True)),
        ({"start": 3, "bounds": (1e-3, 50)}, None, (1e-3, 50, True, False)),
        ({"start": 0, "bounds": (None, 5)}, {"a": (1, 8)}, (1, 5, False, False)),
    ],
)
def test_box(declared, box, expected):
    fit = pi.estimate(square(declared), search="multistart", box=box, **SMALL)
    assert tuple(fit.search.box.loc["a"]) == pytest.approx(expected)
    assert fit.search.points["a"].between(*fit.search.box.iloc[0, :2]).all()
    assert ("For lack of bounds" in fit.summary()) == expected[3]


def test_subset_leaves_the_others_alone():
    problem, least = two_waves()
    start = {"a": 1.0164, "b": 0.6014, "v": 3.0953}
    fit = pi.estimate(problem, "w", "lm", "collision", start=start, **SMALL)
    assert fit.objective == pytest.approx(least, rel=1e-3)
    assert fit.values[list(start)].to_dict() == start


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "swam"}, "Did you mean 'swarm'"),
        ({"search": "swarm", "start": {"a": 0}}, "needs a range for a"),
        ({"search": "swarm", "box": {"a": (2, 1)}}, "the lower first"),
        ({"search": "swarm", "box": {"b": (1, 2)}}, "not a parameter"),
        ({"search": "swarm", "box": (1, 2)}, "box must map"),
        ({"search": "swarm", "evaluations": 0}, "evaluations"),
        ({"search": "swarm", "evaluations": 10**12}, "memory"),
        ({"search": "swarm", "time_limit": -1}, "time_limit"),
        ({"search": "swarm", "subset": []}, "nothing to search"),
        ({"search": "multistart", "populations": 2}, "populations applies"),
        ({"local_solves": 5}, "applies to a search"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pi.OptionError, match=message):
        pi.estimate(square(1), **options)


def test_bad_solver_option_is_no_failed_start():
    with pytest.raises(pi.OptionError, match="solver_options"):
        pi.estimate(square(1, solver_options={"max_itr": 3}), search="multistart", **SMALL)


@pytest.mark.parametrize("search", SEARCHES)
def test_time_limit_still_gives_a_fit(search):
    fit = pi.estimate(square(1), search=search, time_limit=1e-6)
    assert "time limit cut the search short" in fit.search.warnings[-1]
    assert fit.objective <= (((X - Y) / 0.1) ** 2).sum() * (1 + 1e-9)


def assert_same(fit, other):
    assert fit.values.equals(other.values)
    assert fit.covariance.equals(other.covariance)
    for table in "points", "objectives", "starts", "solves", "minima":
        assert getattr(fit.search, table).equals(getattr(other.search, table))


def test_drawn_seed_is_reported():
    budget = {"search": "swarm", "evaluations": 100, "local_solves": 2}
    fit = pi.estimate(square(1), **budget)
    with ThreadPoolExecutor(1) as pool:
        assert_same(fit, pi.estimate(square(1), seed=fit.search.seed, executor=pool, **budget))


def assert_same_however_run(search, **how):
    parameters = [pi.Parameter(name, bounds=(0.01, 10)) for name in ("k1", "k2")]
    problem = series_problem(series_data(), series_model(), 0.01, parameters)
    fit = pi.estimate(problem, search=search, **SMALL)
    assert_same(fit, pi.estimate(problem, search=search, **SMALL, **how))
    assert fit.values.to_numpy() == pytest.approx([0.7, 0.25], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_two_workers_give_the_same_numbers(search):
    assert_same_however_run(search, workers=2)


@pytest.mark.slow
def test_dask_gives_the_same_numbers(tmp_path):
    with cluster(tmp_path) as client:
        for search in SEARCHES:
            assert_same_however_run(search, executor=client)
