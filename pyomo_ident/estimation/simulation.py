"""The model's outputs at given parameter values."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import IdentWarning, listing
from pyomo_ident.estimation.caveats import mesh_error, on_mesh
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.parameters import Values
from pyomo_ident.problem.problem import Problem, specification
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.system import State
from pyomo_ident.transcription.transcribe import transcribe

_NOISE = 1e-3  # What stands in for noise where nothing is measured, as a share of an output's size.


def simulate(
    problem: Problem,
    values: Values | None = None,
    *,
    data: Any = None,
    outputs: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Solve the model, and return its outputs in a table shaped like the data.

    Every output is given in every row, measured or not. A mesh that is too coarse, or a solution
    that breaks the model's bounds, raises an `IdentWarning`.

    Parameters
    ----------
    values
        Parameter values by name. Those left out are at their starts.
    data
        Other conditions than the problem's: a table of experiments, times and inputs.
    outputs
        Other quantities of the model than the measured ones, by label.
    """
    spec = specification(problem)
    return predicted_table(spec.for_prediction(data, outputs), spec.parameters.vector(values))


def predicted_table(spec: Specification, values: np.ndarray) -> pd.DataFrame:
    """Return the predictions as a table, and warn of whatever qualifies them."""
    route, state = transcribe(spec), predicted_state(spec, values)
    error = mesh_error(route, state, output_sizes(spec.measurements, state))
    remarks = [*route.notes, *state.notes]
    remarks += on_mesh(error, 10 * _NOISE * spec.mesh.tolerance, "an output's size")
    if broken := state.broken_limits(route.meshed):
        remarks.append(f"The solution at these values breaks {listing(broken)}.")
    if not (finite := np.isfinite(state.best)).all():
        labels = dict.fromkeys(
            spec.measurements.outputs[c] for c in spec.measurements.columns[~finite]
        )
        remarks.append(f"{listing(labels)} is undefined in some rows at these values.")
    for remark in remarks:
        warnings.warn(remark, IdentWarning, stacklevel=4)
    return spec.measurements.as_table(state.best)


def predicted_state(spec: Specification, values: np.ndarray) -> State:
    """Solve a specification that has no measurements, to a small share of each output's size."""
    route = transcribe(spec)
    state = route.solve(values, np.full(len(spec.measurements.rows), np.inf))
    if route.meshed:
        sizes = output_sizes(spec.measurements, state)
        state = route.solve(values, spec.mesh.tolerance * _NOISE * sizes, state)
    return state


def output_sizes(measurements: Measurements, state: State) -> np.ndarray:
    """Return the size that each prediction's error is measured against.

    That is its output's largest value, or where that has all but vanished in every row, a
    hundredth of what its variables reach between the rows.
    """
    both = np.nan_to_num([state.best, state.term_sizes / 100], posinf=0, neginf=0)
    return measurements.magnitudes(np.abs(both).max(axis=0))
