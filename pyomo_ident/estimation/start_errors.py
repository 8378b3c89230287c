"""How far from the truth a parameter may be while it is not estimated."""

import numpy as np

from pyomo_ident.problem.parameters import ParameterSpace

ASSUMED_UNCERTAINTY = 0.5
"""For a start of which nothing is said: within a factor of 2.7, as literature values mostly are."""


def magnitudes(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    """Return what a parameter's uncertainty is a share of, near some values.

    An estimate near zero does not make the start of a linear parameter any better known.
    """
    return np.where(space.log, values, np.maximum(np.abs(values), np.abs(space.start)))


def stated_deviations(space: ParameterSpace, sizes: np.ndarray) -> np.ndarray:
    """Return each standard deviation by `uncertainty`, else by the prior, and else NaN."""
    return np.where(np.isnan(space.uncertainty), space.prior_sd, space.uncertainty * sizes)


def assumed_deviations(space: ParameterSpace, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the default share of each size, or less where the bounds leave less room.

    That room is the root-mean-square distance from the value to a uniform draw between the
    bounds, in the logarithm with ``log=True``.
    """
    with np.errstate(all="ignore"):
        below, above = (
            np.abs(np.where(space.log, values * np.log(bound / values), bound - values))
            for bound in (space.lower, space.upper)
        )
        room = np.sqrt((below**2 - below * above + above**2) / 3)
    return np.fmin(ASSUMED_UNCERTAINTY * sizes, room)


def start_deviations(space: ParameterSpace, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the stated standard deviations, and the assumed ones where none is stated."""
    stated = stated_deviations(space, sizes)
    return np.where(np.isnan(stated), assumed_deviations(space, values, sizes), stated)
