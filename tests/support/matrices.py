"""Sensitivity matrices made without Pyomo."""

import numpy as np
import pandas as pd

import pyomo_ident as pi
from pyomo_ident.identifiability.scalings import scaled_sensitivity


def ready(array, **options):
    """A ready matrix whose columns are named p0, p1, ...."""
    frame = pd.DataFrame(np.asarray(array, dtype=float))
    return pi.Sensitivity(frame.add_prefix("p"), **options)


def positions(names):
    """The columns of a `ready` matrix that these names stand for."""
    return [int(name[1:]) for name in names]


def correlated(seed, rows=12, columns=7):
    """A random array with correlated columns of unequal lengths."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(columns) + 0.7 * rng.normal(size=(columns, columns))
    return rng.normal(size=(rows, columns)) @ mixing * 10 ** rng.uniform(-1, 1, columns)


def of_function(function, values, scaling="noise", sigma=1.0):
    """Differentiate by complex step a function from a parameter array to a list of outputs."""
    point = np.array(list(values.values()), dtype=float)
    sizes = np.where(point == 0, 1.0, np.abs(point))
    outputs = np.array(function(point))
    steps = 1e-30 * sizes
    slopes = [np.array(function(point + 1j * step)).imag.ravel() for step in np.diag(steps)]
    labels = [[0], [f"y{i}" for i in range(len(outputs))], range(outputs.shape[1])]
    index = pd.MultiIndex.from_product(labels, names=["experiment", "output", "row"])
    return scaled_sensitivity(
        pd.DataFrame(np.transpose(slopes) / steps, index, list(values)),
        scaling,
        values=point,
        sizes=sizes,
        predictions=outputs.ravel(),
        sigma=np.full(outputs.size, sigma),
    )
