"""The moving bed as one NLP, against its mass balance and against switch after switch in SciPy."""

import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from support.rga_paper import FLOWSHEETS

FOLDER = FLOWSHEETS / "moving_bed"
MAKER = SimpleNamespace(**runpy.run_path(str(FOLDER / "make_data.py")))
STUDY = SimpleNamespace(**runpy.run_path(str(FOLDER / "noise_study.py")))
COLUMNS, TRUE, CELLS = MAKER.COLUMNS, MAKER.TRUE, 2


@pytest.fixture(scope="module")
def switched():
    """The outlets after switching from clean columns, at 1% noise's sigma but with no noise."""
    table = MAKER.exact(cells=CELLS)
    return table.assign(sigma=0.01 * table[COLUMNS].max(axis=None))


@pytest.fixture(scope="module")
def problem(switched):
    return STUDY.problem("likelihood", CELLS, switched, pi.Mesh())


def test_the_cyclic_state_agrees_with_switch_after_switch(problem):
    residuals = pi.estimate(problem, [], start=TRUE).residuals
    assert len(residuals) == 64 and residuals.abs().max() < 1e-5


def test_extract_and_raffinate_carry_off_all_of_the_feed():
    nodes, weights = np.polynomial.legendre.leggauss(16)
    times = pd.DataFrame({"time": 90 * (nodes + 1), "sigma": 0.01} | dict.fromkeys(COLUMNS, 1.0))
    problem, rng = STUDY.problem("likelihood", CELLS, times), np.random.default_rng(0)
    for _ in range(3):
        values = {name: value * rng.uniform(0.8, 1.2) for name, value in TRUE.items()}
        mean = weights @ pi.simulate(problem, values)[COLUMNS].to_numpy() / 2
        _, extract, _, _, _, raffinate, _, _ = mean.reshape(2, 8).T
        leaving = (56.83 - 38.85) * extract + (42.49 - 35.38) * raffinate
        assert leaving == pytest.approx([3.64 * 2.9] * 2, rel=1e-5)


def test_one_nlp_recovers_species_a_and_finds_ha2_and_ka2_poorly_determined(problem, switched):
    start = {name: value for name, value in TRUE.items() if name not in STUDY.ESTIMATED}
    fit = pi.estimate(problem, STUDY.ESTIMATED, start=start)
    assert fit.converged and fit.route == "general" and fit.solver.startswith("IPOPT")
    assert fit.values.to_dict() == pytest.approx(TRUE, rel=2e-3)
    shares = fit.std_errors / fit.values[fit.estimated]
    assert shares[["HA2", "KA2"]].min() > 0.5
    assert shares[["KA1", "keffA"]].max() < 0.25 and shares["HA1"] < 0.02
    assert fit.correlation.loc["HA2", "KA2"] > 0.6

    linear = STUDY.linearised(CELLS, switched)
    assert list(linear.loc["likelihood", 1]) == pytest.approx(100 * shares[linear.columns], 0.02)


def test_a_prior_on_ka2_does_not_rescue_ha2(switched):
    refits = STUDY.refitted("prior", CELLS, switched, samples=8)
    variation = refits.table["cv"].unstack()
    assert not refits.failed and list(variation.index) == [1, 5, 10]
    assert (variation["KA2"] < 0.08).all() and (variation["HA2"] > 0.3).all()
    assert variation["HA1"].is_monotonic_increasing and variation.loc[1, "HA1"] < 0.015


def test_particle_collision_leads_to_the_minimum_of_the_local_fit(switched):
    found = STUDY.searched("likelihood", CELLS, MAKER.add_noise(switched), evaluations=40, seed=0)
    assert found["converged"]
    assert found["collision alone"] > found["then local"]
    assert found["then local"] == pytest.approx(found["local alone"], abs=1e-3)


@pytest.mark.slow
def test_the_study_fits_twenty_cells_and_agrees_with_switch_after_switch():
    fit = pi.load_study(FOLDER).run().fit
    assert fit.converged and len(fit.estimated) == 10 and fit.mesh_error < 1e-3
    data, switched = fit.problem.data, MAKER.exact(fit.values.to_dict())
    errors = (switched[COLUMNS] - data[COLUMNS]).to_numpy()
    np.testing.assert_allclose(-errors.ravel(), fit.residuals, atol=1e-5)

    assert "KA2" in fit.at_bound and fit.std_errors["HA2"] > 0.5 * fit.values["HA2"]
    for name in "HA1", "KA1", "keffA":
        assert abs(fit.values[name] - TRUE[name]) < 2 * fit.std_errors[name] < 0.25 * TRUE[name]
