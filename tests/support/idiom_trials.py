"""One random model: what the library gives for it, beside what SciPy gives."""

import logging
import warnings
from io import StringIO
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyomo.common.log import LoggingIntercept

import pyomo_ident as pi
from support.idioms import Writer
from support.processes import Process

SIMULATION_TOLERANCE = 2e-4  # Of an output's largest value.
SENSITIVITY_TOLERANCE = 2e-3  # Of the largest sensitivity, in units of the outputs' sizes.
CAUSES = ("mesh is too coarse", "could not be checked")


class Trial(NamedTuple):
    """`verdict` is "right", "warned" (off, and said why), "refused" or "wrong"."""

    seed: int
    kind: str
    verdict: str
    simulation_error: float
    sensitivity_error: float
    said: str
    idioms: dict


def trial(seed, kind=None):
    rng = np.random.default_rng(seed)
    process = Process.drawn(rng, kind)
    with LoggingIntercept(StringIO(), "pyomo", logging.WARNING):
        writer = Writer(process, rng)
        model, outputs = writer.finished()
    true, slopes = process.solution()
    sizes = np.maximum(np.abs(true).max(axis=0), 0.01)
    data = pd.DataFrame(true, columns=list(outputs))
    data["setting"] = np.repeat(process.settings, len(data) // len(process.settings))
    columns = {}
    if process.is_dynamic:
        data["time"] = np.tile(process.samples * process.duration, len(process.settings))
        data["run"], columns = (
            data["setting"].rank(method="dense"),
            {"time": "time", "experiment": "run"},
        )
    declared = {
        c: pi.Output(outputs[c], 0.01 * size) for c, size in zip(outputs, sizes, strict=True)
    }
    starts = [pi.Parameter(n, k) for n, k in zip(writer.parameters, process.constants, strict=True)]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = pi.Problem(model, data, starts, declared, {"setting": "setting"}, **columns)
            writer.spoil()
            found = pi.simulate(problem)[list(outputs)].to_numpy()
            sensitivity = pi.sensitivity(problem)
    except pi.IdentError as error:
        return Trial(seed, process.kind, "refused", np.nan, np.nan, str(error), writer.idioms)
    said = " ".join([*(str(each.message) for each in caught), *sensitivity.warnings])
    expected = slopes / np.tile(0.01 * sizes, len(true))[:, None]
    matrix = sensitivity.matrix.to_numpy()
    off = (
        np.abs((found - true) / sizes).max(),
        np.abs(matrix - expected).max() / np.abs(expected).max(),
    )
    is_right = off[0] <= SIMULATION_TOLERANCE and off[1] <= SENSITIVITY_TOLERANCE
    is_explained = any(cause in said for cause in CAUSES)
    verdict = "right" if is_right else "warned" if is_explained else "wrong"
    return Trial(seed, process.kind, verdict, *map(float, off), said, writer.idioms)
