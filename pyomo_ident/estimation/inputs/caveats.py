"""What qualifies the estimates of the true inputs, in words."""

from collections.abc import Iterator

import numpy as np

from pyomo_ident.errors import listing
from pyomo_ident.estimation.inputs.state import ReconciledState
from pyomo_ident.estimation.local.point import Point


def on_inputs(point: Point) -> Iterator[str]:
    """Name the true inputs that are at a bound or have no effect, and a noise left arbitrary."""
    state = point.state
    if not isinstance(state, ReconciledState):
        return
    own = state.elimination.unknowns
    held = own.movable & ((state.inputs <= own.lower) | (state.inputs >= own.upper))
    if held.any():
        counts = zip(own.names, held.sum(axis=0), strict=True)
        yield (
            "A true input is at a bound of its component: "
            f"{listing(f'{name!r} ({count} of {len(held)})' for name, count in counts if count)}. "
            "The standard errors are for it held there."
        )
    felt = np.count_nonzero(state.lifted.slot_derivatives, axis=0)[own.columns]
    idle = own.measured.any(axis=0) & (felt <= own.measured.sum(axis=0))
    if len(point.values) and (names := [repr(own.names[j]) for j in np.flatnonzero(idle)]):
        yield (
            f"No measurement depends on the input {listing(names)} but its own. If one should, "
            "Pyomo has built in its first value: value(), fix() and initialize= each take a number "
            "once."
        )
    weighting = point.objective.weighting
    for output in weighting.scaled_outputs if weighting else ():
        if weighting and np.sum(1 - state.absorbed[weighting.error_model.cells(output)]) < 1:
            yield (
                f"The true inputs make up for all the scatter of "
                f"{weighting.error_model.measurements.outputs[output]!r}, "
                "so its own noise is not known. "
                "Give its sigma, and check that those of the inputs are not too large."
            )
    if point.objective.unweighted.any() and own.measured.any():
        yield (
            "With noisy inputs, the estimates depend on the size of the outputs' noise. Give every "
            "output a sigma, or EstimatedNoise()."
        )
