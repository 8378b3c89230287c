"""Whether the general route's long elements have ended in a steady state, and a stable one."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from pyomo_ident.transcription.general.dynamic_layout import Run
from pyomo_ident.transcription.square_model import Assembly
from pyomo_ident.transcription.system import State

_SETTLED = 1e-6  # The change over the last three quarters of the way, as a share of a state's size.
_MOST_UNKNOWNS = 600  # At one time, for which the eigenvalues are found.


def unsettled(
    assembly: Assembly, runs: Sequence[Run], state: State, names: Mapping[int, str]
) -> dict[int, list[str]]:
    """Name by block the states that still change. `names` holds the states' families."""
    unknowns, moving = assembly.system.unknowns, dict[int, list[str]]()
    if not any(run.mesh.settling for run in runs):
        return moving
    is_state, scale = np.isin(unknowns.families, list(names)), unknowns.scale(state.unknowns)
    for block, run in enumerate(runs):
        own = is_state & (unknowns.blocks == block)
        for ends in run.mesh.settling:
            early, late = (
                np.flatnonzero(own & (assembly.times == run.mesh.points[e])) for e in ends
            )
            histories = assembly.histories[early], assembly.histories[late]
            _, i, j = np.intersect1d(*histories, return_indices=True)
            change = np.abs(state.unknowns[late[j]] - state.unknowns[early[i]]) / scale[late[j]]
            if len(families := np.unique(unknowns.families[late[j][change > _SETTLED]])):
                moving[block] = [names[family] for family in families]
    return moving


def unstable(assembly: Assembly, runs: Sequence[Run], state: State) -> dict[int, bool]:
    """Return the blocks whose steady state is unstable, and for each whether it oscillates.

    Long elements damp everything, even what the model sustains. So its equations at the last point
    are linearised as A x + B x' = 0, and that pencil's eigenvalues must have no positive real part.
    """
    found = {}
    for block, run in enumerate(runs):
        for _, end in run.mesh.settling:
            length = run.mesh.times[end] - run.mesh.times[end - 1]
            rates = _eigenvalues(assembly, state, block, run.mesh.points[end])
            if len(growing := rates[rates.real * length > 1]):
                found[block] = bool((np.abs(growing.imag) > 1e-3 * growing.real).any())
    return found


def _eigenvalues(assembly: Assembly, state: State, block: int, time: float) -> np.ndarray:
    """Return those of the model at one point, or none where they cannot be told apart cheaply."""
    unknowns, nothing = assembly.system.unknowns, np.zeros(0, dtype=complex)
    own, jacobian = unknowns.blocks == block, assembly.system.in_unknowns(state.jacobian).tocsr()
    here = np.flatnonzero(own & (assembly.times == time))
    if unknowns.slopes is None or assembly.places.size or len(here) > _MOST_UNKNOWNS:
        return nothing
    elsewhere = own & (assembly.times != time) & (assembly.stages > 0)
    local = (abs(jacobian) @ elsewhere == 0) & (abs(jacobian[:, here]).sum(axis=1) > 0)
    matrix = (
        jacobian[np.flatnonzero(local)][:, here].toarray() * unknowns.scale(state.unknowns)[here]
    )
    families, of = unknowns.families[here], unknowns.slopes[0][here]
    is_slope, scale = of != families, unknowns.scale(state.unknowns)[here]
    if len(matrix) != (~is_slope).sum() or np.isin(of[is_slope], families[is_slope]).any():
        return nothing
    # x' = rate x, in the columns of the states.
    identity = (
        (of[is_slope, None] == families[~is_slope]) * scale[~is_slope] / scale[is_slope, None]
    )
    matrix /= np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
    rates = linalg.eigvals(matrix[:, ~is_slope], -matrix[:, is_slope] @ identity)
    return rates[np.isfinite(rates)]
