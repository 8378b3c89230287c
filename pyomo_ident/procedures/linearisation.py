"""The model solved at one set of values, and what its derivatives there say of any subset."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ident.collinearity import columns
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.identifiability.of_model import sensitivity_at
from pyomo_ident.identifiability.rankings import rank
from pyomo_ident.identifiability.sensitivity import Sensitivity
from pyomo_ident.identifiability.span import Span
from pyomo_ident.transcription.system import State

_PRECEDENCE = 1e-7  # Of two tied parameters, the first declared wins, and not round-off.


class Forecast(NamedTuple):
    """A Gauss-Newton step: its values, its objective, and whether it stays inside the bounds."""

    values: np.ndarray
    total: float
    is_inside: bool


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Residuals and sensitivities under one set of weights.

    `variance` is that of the measurements which have no sigma.
    """

    estimator: Estimator
    objective: Objective
    state: State
    variance: float = 1.0

    @property
    def values(self) -> np.ndarray:
        return self.state.values

    @property
    def names(self) -> tuple[str, ...]:
        return self.estimator.space.names

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.objective.residuals(self.values, self.state.best)

    def scaled(self, scaling: str) -> Sensitivity:
        """Return the sensitivity, with no linear parameter scaled by less than its start.

        An estimate near zero would otherwise seem to have no effect, although fixing the
        parameter would put it back at its start.
        """
        plain = sensitivity_at(self.estimator, self.objective, self.state, scaling)
        if scaling in ("none", "condition"):
            return plain
        space, factors = self.estimator.space, plain._origin.factors
        linear = ~space.log
        stretch = np.ones(len(factors))
        stretch[linear] = np.maximum(np.abs(space.start[linear] / factors[linear]), 1.0)
        stretch *= 1 - _PRECEDENCE * np.arange(len(factors))
        origin = replace(plain._origin, factors=factors * stretch)
        return Sensitivity(plain.matrix * stretch, _origin=origin)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.scaled("noise")

    @property
    def matrix(self) -> np.ndarray:
        return self.sensitivity._array

    @property
    def factors(self) -> np.ndarray:
        """What each parameter's derivatives are multiplied by in `matrix`."""
        return self.sensitivity._origin.factors

    @cached_property
    def _deviations(self) -> np.ndarray:
        """The standard deviation of each residual."""
        unweighted = self.objective.unweighted
        deviations = np.full(len(self.residuals), self.objective.prior_weight)
        deviations[: len(unweighted)] = np.where(unweighted, np.sqrt(self.variance), 1.0)
        return deviations

    def unheld(self, subset: Sequence[int]) -> list[int]:
        """Return a subset without the parameters that a fit has taken to a bound."""
        return [j for j in subset if not self._held[j]]

    @cached_property
    def _held(self) -> np.ndarray:
        space, values = self.estimator.space, self.values
        near = [np.isclose(values, bound, 1e-6, 0) for bound in (space.lower, space.upper)]
        return (near[0] | near[1]) & (values != space.start)

    def std_errors(self, subset: Sequence[int]) -> np.ndarray:
        """Return the standard errors of independent parameters, if they alone were estimated."""
        block = self.matrix[:, list(subset)]
        lengths = columns.lengths(block)
        inverse = np.linalg.pinv(block / lengths, rcond=0.0)
        units = np.abs(self.factors[list(subset)]) / lengths
        return units * np.linalg.norm(inverse * self._deviations, axis=1)

    def forecast(self, subset: Sequence[int]) -> Forecast:
        """Return where estimating a subset would end, with the others back at their starts."""
        space, values, chosen = self.estimator.space, self.values, self.unheld(subset)
        with np.errstate(all="ignore"):
            change = np.where(
                space.log, values * np.log(space.start / values), space.start - values
            )
            change[list(subset)] = 0.0
            residuals = self.residuals + self.matrix @ np.nan_to_num(change / self.factors)
            step = np.linalg.lstsq(self.matrix[:, chosen], -residuals, rcond=None)[0]
            change[chosen] = step * self.factors[chosen]
            moved = np.where(space.log, values * np.exp(change / values), values + change)
        total = float(np.sum((residuals + self.matrix[:, chosen] @ step) ** 2))
        inside = np.clip(moved, space.lower, space.upper)
        return Forecast(inside, total, bool((inside == moved)[chosen].all()))

    def ranked(
        self,
        ranking: str | Sequence[int],
        given: Sequence[int] = (),
        barred: Collection[int] = (),
        scaling: str = "noise",
    ) -> list[int]:
        """Rank the parameters that can join `given`, each independent of those before it."""
        allowed = [j for j in range(len(self.names)) if j not in barred or j in given]
        if isinstance(ranking, str) and allowed:
            whole = self.sensitivity if scaling == "noise" else self.scaled(scaling)
            order = rank(part_of(whole, allowed), ranking, given=self.named(given)).order
            positions = {name: j for j, name in enumerate(self.names)}
            ranking = [positions[name] for name in order]
        span, others = Span(self.matrix, columns.TOLERANCE), set(allowed) - set(given)
        for position in given:
            span.add(position)
        return [j for j in ranking if j in others and span.add(j)]  # type: ignore[arg-type, misc]

    def named(self, subset: Sequence[int]) -> list[str]:
        return [self.names[j] for j in subset]


def part_of(sensitivity: Sensitivity, positions: list[int]) -> Sensitivity:
    """Return some columns as a sensitivity of their own."""
    origin = sensitivity._origin
    origin = replace(
        origin,
        values=None if origin.values is None else origin.values[positions],
        factors=origin.factors[positions],
        inert=origin.inert[positions],
    )
    return Sensitivity(sensitivity.matrix.iloc[:, positions], _origin=origin)
