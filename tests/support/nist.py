"""NIST's nonlinear regressions as problems, from the reference data."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from support.models import regression

_FUNCTIONS = {"exp": pyo.exp, "cos": pyo.cos, "sin": pyo.sin, "atan": pyo.atan, "pi": math.pi}


def certified(folder):
    return dict(list(pd.read_csv(folder / "nist" / "certified.csv").groupby("problem")))


def problem(folder, name, start, implicit=False):
    formula = pd.read_csv(folder / "nist" / "models.csv", index_col="problem").formula[name]
    numbers = np.loadtxt(folder / "nist" / f"{name}.dat", skiprows=60)
    data = pd.DataFrame(numbers, columns=["y", "x", "x2"][: numbers.shape[1]])
    if name == "Nelson":  # NIST certifies the fit of log y.
        data["y"] = np.log(data["y"])
    starts = certified(folder)[name].set_index("parameter")[f"start{start}"].to_dict()
    return regression(
        lambda m: eval(formula, _FUNCTIONS | dict(m.component_map())),
        data,
        starts,
        implicit=implicit,
    )


def digits(found, true):
    """The least number of correct digits."""
    error = np.max(np.abs(np.asarray(found) / np.asarray(true) - 1))
    return -np.log10(max(error, 1e-15)) if np.isfinite(error) else 0.0
