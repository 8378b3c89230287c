"""A column that is named after a member of a component states no unit."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi


@pytest.mark.parametrize("column", ["mass[0,g]", "mass[0.0, 'g']", "mass[0]", "mass[g]"])
def test_an_index_is_not_a_unit(column):
    pytest.importorskip("pint")
    m = pyo.ConcreteModel()
    m.mass = pyo.Var([0.0], ["g", "l"], initialize=1, units=pyo.units.kg)
    problem = pi.Problem(
        m, pd.DataFrame({column: [2.0]}), [m.mass[0, "g"]], {column: m.mass[0, "g"]}
    )
    assert (problem.notes, problem.data[column][0]) == ([], 2.0)
