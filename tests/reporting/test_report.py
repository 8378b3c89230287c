"""The page, the stored tables and the plots."""

import base64
import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import pyomo_ident as pi
from pyomo_ident.reporting.encoding import decoded_table, encoded
from support import network
from support.models import regression, series_data, series_exact, series_model, series_problem

OUTPUT, PARAMETER, LABELS = "<script>x</script> $\\nope{$", "=k<b>&", ["_first", "@第二 $a$"]


@pytest.fixture(scope="module")
def found():
    return pi.identify(series_problem())


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """The report of a problem whose names mean something to HTML, matplotlib and spreadsheets."""
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(), pyo.Var([PARAMETER, "b"], initialize=1.0)
    m.y = pyo.Expression(expr=m.k[PARAMETER] * m.x + m.k["b"])
    data = pd.DataFrame({"-x": [1, 2, 3, 4], OUTPUT: [2.1, 2.9, 4.2, 4.9], "run": LABELS * 2})
    fit = pi.estimate(pi.Problem(m, data, [m.k], {OUTPUT: m.y}, {"-x": m.x}, experiment="run"))
    folder = tmp_path_factory.mktemp("awkward")
    return pi.write_report(fit, folder, [pi.profile(fit)], title="</title><i>x</i>")


def tags(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page.read_text("utf-8"))
    return found


def test_page_fetches_nothing_and_users_text_stays_text(awkward):
    assert not {"script", "b", "i", "link"} & {tag for tag, _ in tags(awkward)}
    addresses = [
        value for _, each in tags(awkward) for key, value in each.items() if key in ("src", "href")
    ]
    assert all(address.startswith(("data:", "#")) for address in addresses)
    first = next(each["src"] for tag, each in tags(awkward) if tag == "img")
    labels = [
        text.strip()
        for text in ElementTree.fromstring(base64.b64decode(first.split(",")[1])).itertext()
    ]
    assert {OUTPUT, *LABELS} <= set(labels)


def test_exported_text_is_no_formula(awkward):
    with awkward.with_name("residuals.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["experiment"] for row in rows[:2]] == ["_first", "'@第二 $a$"]
    assert [float(row["'-x"]) for row in rows] == [1, 2, 3, 4]
    assert min(float(row["misfit"]) for row in rows) < 0


def test_verdict_comes_first_and_then_every_section(found, tmp_path):
    page = pi.write_report(found, tmp_path, [pi.profile(found.fit)]).read_text("utf-8")
    assert re.findall(r"<h2[^>]*>(.*?)<", page) == [
        *("Verdict", "Fit", "Residuals", "Parity", "Sensitivities", "Ranking", "Subset size"),
        *("Correlations", "Profiles", "Steps", "This run"),
    ]
    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))["tables"]
    curves = decoded_table(stored["curves"]).query("output == 'B'")
    assert len(curves) > 100
    assert curves["predicted"].to_numpy() == pytest.approx(
        series_exact(curves.x, *found.fit.values).B, abs=1e-5
    )
    bands = pi.prediction_bands(found.fit).table
    assert decoded_table(stored["measurements"])["upper"].to_numpy() == pytest.approx(
        bands["upper"], rel=1e-3
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda: pi.estimate(series_problem(), []),
        lambda: pi.estimate(regression(lambda m: m.a + m.b, {"y": [3.0]}, {"a": 0, "b": 1})),
        lambda: pi.estimate(
            series_problem(series_data().assign(B=np.nan), mesh=pi.Mesh(route="general"))
        ),
    ],
)
def test_degenerate_fits_have_reports(fit, tmp_path):
    assert pi.write_report(fit(), tmp_path).read_text("utf-8").count("<img") >= 5


def test_tables_survive_strict_json():
    index = pd.MultiIndex.from_tuples([("a", 1), ("inf", 2), ("c", 3)], names=["label", "n"])
    table = pd.DataFrame({"x": [np.inf, np.nan, 0.1], "ok": [True, False, True]}, index)
    copy = decoded_table(json.loads(json.dumps(encoded(table), allow_nan=False)))
    pd.testing.assert_frame_equal(copy, table.reset_index(), check_dtype=False)


def test_each_plot_draws_the_results_numbers(found):
    fit, data = found.fit, series_data()

    def axes(plot, *arguments):
        return plot(*arguments, figure=Figure()).axes

    assert axes(pi.plot_fit, found)[1].lines[0].get_ydata() == pytest.approx(data.B)
    misfits = fit.residuals.xs("A", level="output") / 0.01
    assert axes(pi.plot_residuals, fit)[0].lines[-1].get_ydata() == pytest.approx(
        misfits.to_numpy()
    )
    assert axes(pi.plot_parity, fit)[0].lines[-1].get_xdata() == pytest.approx(
        fit.predict().A, abs=1e-5
    )
    exact = -fit.values["k1"] * data.time * np.exp(-fit.values["k1"] * data.time) / 0.01
    assert axes(pi.plot_sensitivities, fit, "k1")[0].lines[-1].get_ydata() == pytest.approx(
        exact, abs=1e-3
    )
    ranking = pi.rank(pi.sensitivity(fit))
    assert [bar.get_width() for bar in axes(pi.plot_ranking, ranking)[0].patches] == list(
        ranking.scores
    )
    assert list(axes(pi.plot_sizes, found)[0].lines[0].get_ydata()) == list(found.sizes.objective)
    curve = pi.selection_curve(pi.sensitivity(fit))
    assert list(axes(pi.plot_sizes, curve)[0].lines[0].get_ydata()) == list(curve.table.value)
    assert sum(len(line.get_xdata()) for line in axes(pi.plot_steps, found)[0].lines) == len(
        found.steps
    )
    assert (
        axes(pi.plot_correlation, fit)[0].images[0].get_array() == fit.correlation.to_numpy()
    ).all()
    assert axes(pi.plot_profiles, pi.profile(fit))[0].lines[1].get_ydata()[0] == pytest.approx(
        3.841459
    )
    region = pi.region(fit, "k1", "k2", slices=5, starts=0)
    assert len(axes(pi.plot_region, region)[0].patches) == 2


def test_plots_refuse_the_wrong_thing(found):
    with pytest.raises(pi.OptionError, match="Expected a Fit"):
        pi.plot_fit(series_model())
    with pytest.raises(pi.OptionError, match="Unknown experiment"):
        pi.plot_fit(found, experiments=["other"])


@pytest.mark.slow
def test_many_experiments_make_a_small_page_that_a_browser_opens(tmp_path):
    page = pi.write_report(pi.estimate(network.problem(network.data(200))), tmp_path)
    assert page.stat().st_size < 3e6
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("needs chromium on PATH")
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "8 of 8 parameters" in shown
