import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from support import alberton
from support.models import regression, series_data, series_problem

X = np.arange(1.0, 7.0)


@pytest.mark.parametrize("criterion", ["D", "E"])
def test_scores_are_those_of_the_enlarged_design(criterion):
    data = {"x": X, "y": 2 * X + 3}
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b, data, {"a": 1, "b": 1}, 0.5))
    x = np.array([3.0, 12.0, -1.0, 7.0])
    found = pi.rank_candidates(fit, pd.DataFrame({"x": x}), criterion=criterion, count=2)

    def information(*added):
        design = np.column_stack([2 * np.append(X, added), np.full(6 + len(added), 3)]) / 0.5
        return design.T @ design

    def scores(*added):
        ratio = np.linalg.det(information(*added)) / np.linalg.det(information())
        return [np.log(ratio), np.linalg.eigvalsh(information(*added))[0]]

    expected = pd.DataFrame([scores(each) for each in x], columns=["D", "E"])
    assert found.order == expected.sort_values(criterion, ascending=False).index.tolist()
    np.testing.assert_allclose(found.table[["D", "E"]].sort_index(), expected)
    np.testing.assert_allclose(found.plan.iloc[1, :2], scores(*x[found.plan.index]))


def test_only_a_run_off_the_design_frees_the_tied_parameter():
    fit = pi.estimate(pi.Problem(**alberton.example_4_6()), ["theta[2]"])
    runs = pd.DataFrame({"x1": [9.0, 4, 4], "x2": [9.0, 4.01, 1]})
    found = pi.rank_candidates(fit, runs)
    assert found.order == [2, 1, 0]
    assert found.frees.tolist() == [["theta[1]"], [], []]
    assert found.smallest_eigenvalue == found.table.loc[0, "E"] == 0


def test_outputs_and_times_are_ranked():
    fit = pi.estimate(series_problem(series_data().assign(B=np.nan)), ["k1"])
    outputs = {"A": "A", "B": pi.Output("B", 0.01)}
    found = pi.rank_candidates(fit, outputs=outputs, by="output")
    assert found.frees.to_dict() == {"B": ["k2"], "A": []}
    assert found.table.loc["A", "D"] == pytest.approx(np.log(2), rel=1e-3)
    times = pd.DataFrame({"time": np.arange(0.2, 5, 0.2)})
    best = pi.rank_candidates(fit, times, outputs={"A": "A"}, by="time").order[0]
    assert best == pytest.approx(1 / fit.values["k1"], abs=0.1)
    assert len(pi.rank_candidates(fit, times, outputs=outputs, by="measurement").table) == 48
    assert pi.rank_candidates(fit, by="output").table.equals(found.table)
    with pytest.raises(pi.OptionError, match="noise of 'rate' is not known"):
        pi.rank_candidates(fit, outputs={"rate": "dB"})
    with pytest.raises(pi.OptionError, match="only 2 candidates"):
        pi.rank_candidates(fit, outputs=outputs, by="output", count=3)
