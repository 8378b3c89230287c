"""The Williams-Otto reactor from data to its best operation, integrated and sampled again."""

from pathlib import Path
from runpy import run_path

import pytest

import pyomo_ident as pi

FOLDER = Path(__file__).parents[2] / "flowsheets" / "williams_otto"


@pytest.mark.slow
def test_the_best_operation():
    script, plant = (run_path(str(FOLDER / name)) for name in ("optimise.py", "make_data.py"))
    fit = pi.estimate(pi.load_study(FOLDER / "study.toml").problem, ["MB", "b1", "b2", "b3", "rho"])
    best = script["best_operation"](fit, samples=40)
    assert best.constraints.active[["full", "hottest[1000]"]].all()
    assert len(best.samples) == 40
    assert best.samples.cost.std() == pytest.approx(best.cost_std_error, rel=0.3)
    feed = best.decisions.loc["feed[2]"]
    assert feed.sampled_std == pytest.approx(feed.std_error, rel=0.3)

    for values, slack in (
        (fit.values, 1e-4 * best.cost),
        (plant["TRUE"], best.held_cost_std_error),
    ):
        revenue, hottest = script["outcome"](fit.problem, values, best)
        assert abs(revenue - best.cost) < slack
        assert hottest == pytest.approx(70, abs=0.1)
