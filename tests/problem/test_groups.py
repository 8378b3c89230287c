"""Parameters with one value for each label of a column."""

import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from support import lines
from support.models import series_exact, series_model, series_problem

RATES = {"old": 0.5, "new": 0.9}
PARAMETERS = (pi.Parameter("k1", per="lot"), "k2")


def runs(lots=("old", "new", "old")):
    tables = (
        series_exact([1, 2, 4], k1=RATES[lot]).assign(run=n, lot=lot) for n, lot in enumerate(lots)
    )
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_experiments_of_one_label_share_a_value(route, tmp_path):
    data = runs()
    data.loc[data["time"] != 2, "lot"] = None
    data.to_csv(tmp_path / "runs.csv", index=False)
    options = {"parameters": PARAMETERS, "experiment": "run", "mesh": pi.Mesh(route=route)}
    fit = pi.estimate(series_problem(tmp_path / "runs.csv", **options))
    assert fit.values.to_dict() == pytest.approx({"k1@old": 0.5, "k1@new": 0.9, "k2": 0.25}, 1e-4)
    predicted = fit.predict(pd.DataFrame({"time": [3.0], "lot": "new"}))
    assert predicted["A"][0] == pytest.approx(np.exp(-2.7), 1e-4)
    fit.apply(model := series_model(), experiment=1)
    assert model.k1.value == fit.values["k1@new"]
    with pytest.raises(pi.DataError, match="'newer' is not one of those"):
        fit.predict(pd.DataFrame({"time": [3.0], "lot": "newer"}))
    with pytest.raises(pi.DataError, match="no column 'lot'"):
        fit.predict(pd.DataFrame({"time": [3.0]}))


def test_operating_points_need_no_experiments():
    x, gauges = np.arange(6.0), np.array([1, 2] * 3)
    data = pd.DataFrame({"x": x, "gauge": gauges, "u": 0.5 * gauges + 2 * x})
    fit = pi.estimate(lines.problem(data, [pi.Parameter("a", per="gauge"), "b"], u=0.1))
    design = np.column_stack([gauges == 1, gauges == 2, x])
    assert fit.values.to_dict() == pytest.approx({"a@1": 0.5, "a@2": 1.0, "b": 2.0})
    assert fit.covariance.to_numpy() == pytest.approx(0.01 * np.linalg.inv(design.T @ design))
    assert len(pi.validate(fit).experiments) == 6


def test_only_runs_of_one_label_are_replicates():
    data = runs()
    data.loc[data["run"] == 2, ["A", "B"]] += 0.02
    noise = pi.ReplicateNoise()
    problem = series_problem(data, sigma=noise, parameters=PARAMETERS, experiment="run")
    assert problem._spec.measurements.sigma == pytest.approx(0.02 / np.sqrt(2))


def test_an_experiment_has_one_label():
    with pytest.raises(pi.DataError, match="row 3: 'lot' is 'new', but 'old' earlier"):
        series_problem(runs().assign(run=0), parameters=PARAMETERS, experiment="run")
    with pytest.raises(pi.DataError, match="no label"):
        series_problem(runs().assign(lot=None), parameters=PARAMETERS, experiment="run")
    with pytest.raises(pi.OptionError, match="not both"):
        pi.Parameter("k1", per="lot", per_experiment=True)
