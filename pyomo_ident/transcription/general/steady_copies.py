"""Copies of a steady model, and how their solutions move with their parameters and inputs."""

from dataclasses import dataclass

import numpy as np

from ident_solvers.newton import newton
from pyomo_ident.errors import SolveError
from pyomo_ident.transcription.continuation import MOST_STEPS, follow
from pyomo_ident.transcription.solving import (
    in_block_triangular_order,
    solve_quickly,
    within_bounds,
)
from pyomo_ident.transcription.square_model import Assembly, Copies, assemble
from pyomo_ident.transcription.system import State, System

_TRIAL_STEPS = 8  # Whoever moves a state can try a shorter move, which is cheaper than more steps.


@dataclass(frozen=True, eq=False)
class SteadyCopies:
    """A row of `settings` is one copy's parameters and inputs, and one of `x` is its unknowns.

    It holds nothing of Pyomo, so it travels cheaply to other processes.
    """

    copies: Copies

    def moved(self, state: State, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the unknowns at nearby values, by continuation where Newton's method strays.

        Across a phase boundary it can reach a root with negative flows, beside the true one.
        """
        system, shape = state.system, (len(self.copies.slots), -1)
        found, converged = newton(
            system.at(values), state.unknowns, None, 15, state.factors, tolerance
        )
        x, old = found.reshape(shape), state.unknowns.reshape(shape)
        strayed = ~within_bounds(system, values, found, state.factors)
        if strayed.any():
            strayed &= within_bounds(system, state.values, state.unknowns, state.factors)
        if len(rest := np.flatnonzero(~converged | strayed.reshape(shape).any(axis=1))):
            ends = self.settings(state.values)[rest], old[rest], self.settings(values)[rest]
            x[rest], arrived = self.followed(*ends, _TRIAL_STEPS)
            if not arrived.all():
                raise SolveError("The model's solution could not be followed to these values.")
        return x.ravel()

    def followed(
        self, origins: np.ndarray, x: np.ndarray, targets: np.ndarray, steps: int = MOST_STEPS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Continue each row of `x` from its origin, and return whether it reached its target."""

        def homotopy(copies: np.ndarray, shares: np.ndarray) -> tuple[System, np.ndarray]:
            assembly, values = self.assembled(_between(origins[copies], targets[copies], shares))
            return assembly.system, values

        found, reached = follow(homotopy, x, steps)
        if len(
            rest := np.flatnonzero(reached < 1)
        ):  # Past a fold, another branch may be all there is.
            beyond, _, trusted = by_newton(
                *homotopy(rest, np.ones(len(rest))), found[rest].ravel(), len(rest)
            )
            found[rest[trusted]], reached[rest[trusted]] = beyond[trusted], 1.0
        # Where a phase vanishes, the smooth path can lead on to negative flows, and the true one
        # turns off it. The first copy with no root within its bounds shows that these are broken.
        left = (reached == 1) & ~self.inside(targets, found)
        for row in np.flatnonzero(left & self.inside(origins, x)) if left.any() else ():
            assembly, values = self.assembled(targets[[row]])
            start = in_block_triangular_order(assembly.system, values, x[row])
            root, _, trusted = by_newton(assembly.system, values, start, 1)
            if not trusted[0]:
                break
            found[row] = root[0]
        return found, reached == 1

    def inside(self, settings: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return which copies keep to their bounds."""
        assembly, values = self.assembled(settings)
        return within_bounds(assembly.system, values, x.ravel())[:: x.shape[1]]

    def settings(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([values[self.copies.slots], self.copies.inputs])

    def assembled(self, settings: np.ndarray) -> tuple[Assembly, np.ndarray]:
        """Return copies that each have parameters of their own, and the values of those."""
        values, inputs = np.hsplit(settings, [self.copies.slots.shape[1]])
        slots = np.arange(values.size).reshape(values.shape)
        return assemble(
            [Copies(self.copies.square_model, slots, inputs)], values.size
        ), values.ravel()


def by_newton(
    system: System, values: np.ndarray, guess: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each copy's root or else its guess, which have one, and which within the bounds."""
    found, solved = solve_quickly(system, values, guess)
    trusted = solved & within_bounds(system, values, found)
    x = np.where(solved, found, guess).reshape(count, -1)
    return x, solved[:: x.shape[1]], trusted[:: x.shape[1]]


@np.errstate(all="ignore")
def _between(first: np.ndarray, last: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate, in the logarithm where a quantity such as a rate constant spans decades."""
    s, ratios = shares[:, None], last / first
    decades = np.isfinite(ratios) & (ratios > 0) & (np.abs(np.log10(ratios)) > 1)
    return np.where(s == 1, last, np.where(decades, first * ratios**s, first + s * (last - first)))
