"""The thesis's tables, from complex-step derivatives of its equations."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_ident as pi
from support import alberton
from support.alberton import theta
from support.matrices import of_function


def differentiated(equations, case, scaling="none"):
    x = list(case["data"][list(case["inputs"])].to_numpy().T)
    starts = {each.name: each.value for each in case["model"].theta.values()}
    return of_function(lambda p: equations(p, x), starts, scaling)


ANGLE_TABLES = [
    (alberton.linear, alberton.model_1(1), [[90] * 21], 7),
    (alberton.linear, alberton.model_1(2), [[90] * 21], 7),
    (alberton.linear, alberton.model_1(1, runs=5), alberton.MODEL_1_FIVE_RUN_ANGLES, 5),
    (alberton.linear, alberton.model_1(1, runs=4), alberton.MODEL_1_FOUR_RUN_ANGLES, 4),
    (alberton.with_interaction, alberton.model_2(), alberton.MODEL_2_ANGLES, 3),
    *(
        (alberton.secchi, alberton.model_3(case), alberton.MODEL_3_ANGLES[case], rank)
        for case, rank in alberton.MODEL_3_RANKS.items()
    ),
]


@pytest.mark.parametrize(("equations", "case", "table", "rank"), ANGLE_TABLES)
def test_angles_and_ranks_are_as_printed(equations, case, table, rank):
    s = differentiated(equations, case)
    angles = s.angles().to_numpy()[np.triu_indices(len(s.names), 1)]
    printed = np.concatenate(table)  # to three digits; 132.499 is printed as 133
    assert (np.abs(angles - printed) <= np.where(printed < 100, 0.05, 0.501)).all()
    assert s.rank == rank


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("method", ["orthogonal", "principal", "importance", "eigenvalue"])
def test_model_1_is_ranked_from_last_to_first(case, method):
    s = differentiated(alberton.linear, alberton.model_1(case), "noise")
    assert pi.rank(s, method).subset == theta(7, 6, 5, 4, 3, 2, 1)


@pytest.mark.parametrize("case", [1, 2])
def test_model_1_tables_give_the_recorded_estimates(case):
    data = alberton.model_1(case)["data"]
    estimates = np.linalg.lstsq(data.drop(columns="y"), data["y"], rcond=None)[0]
    assert_allclose(estimates, alberton.MODEL_1_ESTIMATES[case], atol=6e-4)


def test_model_1_case_2_on_four_runs_ties_three_pairs():
    s = differentiated(alberton.linear, alberton.model_1(2, runs=4))
    assert s.dependencies().groups == [theta(2, 3), theta(4, 5), theta(6, 7)]
    assert_allclose(np.diag(s.angles(), 1), [90, 180, 90, 180, 90, 180])


def test_model_2_loses_its_fourth_parameter():
    s = differentiated(alberton.with_interaction, alberton.model_2(), "noise")
    assert pi.rank(s).subset == theta(1, 2, 3)
    assert s.dependencies().combinations == [["theta[3] + theta[4]"]]


def test_model_3_at_one_temperature_ties_each_arrhenius_pair():
    groups = differentiated(alberton.secchi, alberton.model_3(1)).dependencies().groups
    assert groups == [theta(1, 2), theta(3, 4), theta(5, 6)]


def test_model_3_in_pyomo_is_the_same_function():
    m = alberton.model_3()["model"]
    y = alberton.secchi(*([pyo.value(each) for each in part.values()] for part in (m.theta, m.x)))
    m.y.set_values(dict(enumerate(y, 1)))
    assert_allclose([each.slack() for each in m.equations.values()], 0, atol=1e-14)


@pytest.mark.parametrize("rising", [True, False])
def test_model_6_keeps_exactly_the_main_effects_in_the_order_of_their_starts(rising):
    case = alberton.model_6(rising)
    x = list(case["data"][list(case["inputs"])].to_numpy().T)
    design = np.array(alberton.with_all_products(np.eye(961)[:, :, None], x)[0]).T
    starts = {each.name: each.value for each in case["model"].theta.values()}
    s = of_function(lambda p: [design @ p], starts)
    main = theta(*range(1, 32))[:: -1 if rising else 1]
    for method in ("orthogonal", "principal", "importance", "eigenvalue"):
        assert pi.rank(s, method).subset == main
    assert pi.rank(s, given=main[10:]).subset == main[10:] + main[:10]
    assert list(map(len, s.dependencies().groups)) == [31] * 31
