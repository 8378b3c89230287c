"""ModRed on the Maxwell fluid: only a mode outside the measured window can go."""

import runpy
from pathlib import Path

import pytest

import pyomo_ident as pi

FOLDER = Path(__file__).parents[2] / "flowsheets" / "maxwell"
MODES = [f"eta[{k}]" for k in range(1, 9)]


@pytest.mark.parametrize("stopping", ["original", "revised"])
def test_the_slowest_mode_is_removed(stopping):
    result = pi.identify(pi.load_study(FOLDER / "study.toml").problem, "modred", stopping=stopping)
    assert result.removable == ["eta[8]"]
    true = runpy.run_path(str(FOLDER / "make_data.py"))["TRUE"] | {"eta[8]": 0.0}
    assert result.fit.values.to_dict() == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("highest", "inside"), [(1e4, MODES[:7]), (1e1, MODES[3:7])])
def test_modes_inside_the_window_stay(seed, highest, inside):
    maker = runpy.run_path(str(FOLDER / "make_data.py"))
    data = maker["noisy"](seed).query(f"omega <= {highest * 1.01}")
    parameters = [pi.Parameter(n, 1.25 * eta, (0, None)) for n, eta in maker["TRUE"].items()]
    outputs = {name: pi.Output(name, f"{name}_sigma") for name in ("storage", "loss")}
    model = runpy.run_path(str(FOLDER / "model.py"))["build"]()
    result = pi.identify(pi.Problem(model, data, parameters, outputs, {"omega": "omega"}), "modred")
    assert not set(result.removable) & set(inside)
