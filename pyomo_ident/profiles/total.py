"""Widening profile intervals for the errors of the fixed parameters."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from pyomo_ident.errors import SolveError
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.refitting import Refitter
from pyomo_ident.estimation.total_error import shifted


def widened(fit: Fit, intervals: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add to each side, in squares, how far a refit moves with the fixed values at their worst.

    The worst is the point on the edge of their own confidence region that moves the estimate most,
    to first order. For a linear model the result is `Fit.total_intervals`.
    """
    space, ends = fit._estimator.space, intervals.copy()
    refitter, quantile = Refitter.of(fit), special.ndtri((1 + level) / 2)
    for name in intervals.index:
        position = space.names.index(name)
        value, log = refitter.origin.values[position], space.log[position]
        for side, way in ("lower", -1), ("upper", 1):
            end, moved = intervals.loc[name, side], _moved(fit, refitter, position, way * quantile)
            if np.isfinite(end):
                distances = (
                    np.log(np.array([end, moved]) / value) if log else [end - value, moved - value]
                )
                reach = way * np.hypot(*distances)
                end = value * np.exp(reach) if log else value + reach
                ends.loc[name, side] = np.clip(end, space.lower[position], space.upper[position])
    return ends


def _moved(fit: Fit, refitter: Refitter, position: int, deviations: float) -> float:
    """Return the estimate with the fixed values off, or its linear forecast if that fit fails."""
    origin, shifts = refitter.origin, fit._total.shifts
    if not (spread := np.linalg.norm(shifts[position])):
        return origin.values[position]
    values = shifted(origin.space, origin.values, deviations * shifts @ shifts[position] / spread)
    with suppress(SolveError), np.errstate(all="ignore"):
        if (minimum := refitter.minimise(values, origin.free, origin.state, True)).converged:
            values = minimum.values
    return values[position]
