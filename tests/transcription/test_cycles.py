"""Cyclic steady states, laid out from the stencil."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from pyomo_ident.transcription import transcribe
from support.models import ode


@pytest.mark.parametrize("times", [[0, 1, 2.5, 4], [0.5, 1.5], [3, 6]])
def test_repeated_batch_with_a_heel_matches_its_closed_form(times, monkeypatch):
    monkeypatch.setattr(transcribe, "dynamic_route", None)  # Pyomo builds no mesh.
    constants = {"k": 0.2, "heel": 0.5, "charge": 1.0}
    m = ode(lambda m, t: [-m.k * m.x[t] ** 2], {"x": 1.0}, constants, 4, initialize=0.5)
    m.x[0].unfix()
    m.refill = pyo.Constraint(expr=m.x[0] == m.heel * m.x[4] + m.charge)
    data = pd.DataFrame([{"charge": c, "run": c, "time": t} for c in (1.0, 3.0) for t in times])

    def exact(k, heel):
        linear = 1 - heel - 4 * k * data.charge
        start = (np.sqrt(linear**2 + 16 * k * data.charge) - linear) / (8 * k)
        return (start / (1 + k * start * data.time)).to_numpy()

    outputs, inputs = {"x": pi.Output(m.x, 0.01)}, {"charge": m.charge}
    table = data.assign(x=exact(0.3, 0.7))
    fit = pi.estimate(
        pi.Problem(m, table, ["k", "heel"], outputs, inputs, time="time", experiment="run")
    )
    assert (fit.route, fit.converged) == ("general", True)
    assert fit.values.to_numpy() == pytest.approx([0.3, 0.7], rel=1e-3)
    slopes = np.transpose([exact(0.3 + 1e-7, 0.7), exact(0.3, 0.7 + 1e-7)] - exact(0.3, 0.7)) / 1e-9
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert fit.std_errors.to_numpy() == pytest.approx(expected, rel=5e-3)
    assert 0 < fit.mesh_error < 1e-3
