"""Units in headings, against those that the model declares."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units

import pyomo_ident as pi
from pyomo_ident.tables import load_table

pytest.importorskip("pint")
MINUTES = np.array([30.0, 60, 120])


def model():
    """c' = -k (T / 300 K) c, in mol/L and minutes."""
    m, molar = pyo.ConcreteModel(), units.mol / units.L
    m.t = ContinuousSet(bounds=(0, 120))
    m.k = pyo.Param(initialize=0.02, mutable=True, units=1 / units.min)
    m.T = pyo.Param(initialize=300, mutable=True, units=units.K)
    m.c = pyo.Var(m.t, units=molar)
    m.dc = DerivativeVar(m.c, units=molar / units.min)
    m.c[0].fix(1)
    m.decay = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc[t] == -m.k * m.T / (300 * units.K) * m.c[t]
    )
    m.milli = pyo.Expression(m.t, rule=lambda m, t: 1000 * m.c[t])
    return m


def problem(headings, output="c", name="c", **options):
    columns = [MINUTES / 60, [56.85] * 3, 1000 * np.exp(-0.011 * MINUTES), [2.0] * 3]
    data = pi.DataFile(pd.DataFrame(dict(zip(headings, columns, strict=True))), **options)
    return pi.Problem(model(), data, ["k"], {name: pi.Output(output, "sd")}, {"T": "T"}, "time")


@pytest.mark.parametrize(
    ("headings", "options"),
    [
        (["time (h)", "T (°C)", "c (mM)", "sd"], {}),
        (["time [hours]", "T [C]", "c, mol/m3", "sd (mmol L-1)"], {}),
        (["time", "T (a)", "c", "sd"], {"units": {"time": "h", "T": "degC", "c": "mmol/L"}}),
    ],
)
def test_columns_are_converted_to_the_models_units(headings, options):
    fit = pi.estimate(problem(headings, **options))
    assert fit.values["k"] == pytest.approx(0.01, rel=1e-5)
    assert fit.sigma.tolist() == pytest.approx([0.002] * 3)
    assert any("'c' was converted" in each for each in fit.warnings)
    other = fit.predict(pd.DataFrame({"time (s)": [3600.0], "T (°F)": [80.33]}))
    assert other["c"][0] == pytest.approx(np.exp(-0.6), rel=1e-4)
    assert fit.predict(fit.problem.data)["T"].tolist() == pytest.approx([330] * 3)


def test_units_that_cannot_be_converted_are_refused_or_noted():
    with pytest.raises(pi.DataError, match="'c' is in g/L, which cannot be converted"):
        problem(["time", "T", "c (g/L)", "sd"])
    with pytest.raises(pi.DataError, match="name it 'c' in the problem"):
        problem(["time", "T", "c (mM)", "sd"], name="c (mM)")
    assert any("'by HPLC'" in note for note in problem(["time", "T", "c (by HPLC)", "sd"]).notes)


def test_an_expression_may_have_been_converted_by_its_author():
    read = problem(["time", "T", "c (mM)", "sd"], output="milli").data
    assert read["c"].tolist() == pytest.approx(1000 * np.exp(-0.011 * MINUTES))


@pytest.mark.slow
def test_the_report_shows_units(tmp_path):
    fit = pi.estimate(problem(["time (h)", "T (°C)", "c (mM)", "sd"]))
    assert "<td>k</td><td>1/min</td>" in pi.write_report(fit, tmp_path).read_text("utf-8")
    figure = pi.plot_fit(fit, figure=Figure())
    assert (figure.axes[0].get_title("left"), figure.get_supxlabel()) == ("c (mol/l)", "time (min)")


def read(tmp_path, text, experiment=None, **options):
    (path := tmp_path / "log.csv").write_text(text)
    return load_table(pi.DataFile(path, **options), numeric=["c"], time="t", experiment=experiment)


@pytest.mark.parametrize("rows", [",Mean\n(h),(g/L)", "Elapsed,Min\nh,g/L", "[h],\nclock,[g/L]"])
def test_a_unit_is_found_in_any_row_under_the_headings(rows, tmp_path):
    table = read(tmp_path, f"t,c\n{rows}\n1,0.5\n2,0.3\n", time_unit="min")
    assert table.frame["t"].tolist() == [60, 120]
    assert table.units == {"t": "min", "c": "g/L"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,c\n(h),\n(min),\n1,2\n", "two units, h and min"),
        ("setting 1: on\n" * 250 + "t;c\n1;2\n", "first 200 rows.*header=251"),
        ("t;c\n1;2;3\n2;3;4\n", "every row has more cells than the 2 headings"),
    ],
    ids=["two units", "long preamble", "wide rows"],
)
def test_a_refusal_names_its_cause(text, message, tmp_path):
    with pytest.raises(pi.DataError, match=message):
        read(tmp_path, text)


def test_labels_that_differ_by_punctuation_are_noted(tmp_path):
    labels = ["R-1", "R1", "R1.", "1.5", "15", "-5", "5", "pH+", "pH"]
    text = "run,t,c\n" + "".join(f"{label},1,2\n" for label in labels)
    (note,) = read(tmp_path, text, "run").notes
    assert note == "The labels 'R-1', 'R1', 'R1.' count as different experiments."
