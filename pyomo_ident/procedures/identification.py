"""The result of a procedure."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from pyomo_ident.errors import listing
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.predictions.hidden import HiddenShares
from pyomo_ident.result import Result, Section

_MOST_REASONS = 30  # in a summary


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Result):
    """The parameters that the data support, their estimates, and why the others stay fixed.

    Attributes
    ----------
    subset
        The estimated parameters, in the order in which they were declared.
    order
        The same, in the order in which they were selected. "optimal" selects them at once, and
        gives the orthogonal ranking at the estimates.
    fit
        Their estimation. The others are at their starts, or at zero if they are `removable`.
    reasons
        For each fixed parameter, why it stays fixed.
    removable
        The parameters that "modred" found can be zero, and so leave the model.
    proven
        Whether exact selection, at the estimates, proved that no other subset of this size is
        better by the criterion, among those that hold the `needed` and none `set_aside`.
    set_aside
        The parameters that were barred from that selection because they spoilt an estimation.
    needed
        Those that "optimal" estimates whatever the criterion says, as the data reject their starts.
    steps
        One row for each subset tried: its `stage` ("reference", "selection" or "reduction"),
        `size`, `subset`, the parameters `added` and `zeroed`, its `objective` (with the priors'
        terms) and size `criterion`, whether it was `estimated` or judged by its sensitivities
        alone, whether it was `kept`, and the `reason`.
    sizes
        One row for each size at which a subset was kept: its `objective`, `criterion` (lowest
        wins; NaN without a statistical rule), `subset`, and whether it was `chosen`.
    size_rule
        "mse", "aicc", "bic", "largest", "fixed", or "procedure" for the procedure's own end.
    estimations
        How many of the steps were estimations.
    complete
        False if the run was interrupted or reached a limit.
    hidden
        The share of each prediction's band that the fixed parameters hide; see `hidden_shares`.
    warnings
        Whatever qualifies the result, including the fit's own warnings.
    """

    procedure: str
    subset: list[str]
    order: list[str]
    fit: Fit
    reasons: dict[str, str]
    removable: list[str]
    proven: bool
    set_aside: list[str]
    needed: list[str]
    steps: pd.DataFrame
    sizes: pd.DataFrame
    size_rule: str
    estimations: int
    complete: bool
    hidden: HiddenShares
    warnings: list[str]
    _account: str
    _interrupted: bool

    def _sections(self) -> Iterator[Section]:
        fit, count = self.fit, len(self.fit.values)
        names = f": {listing(self.subset, 40)}" if self.subset else ""
        yield (
            f"{'' if self.complete else 'STOPPED EARLY. '}The {self.procedure!r} procedure "
            f"estimates {len(self.subset)} of {count} parameters{names}.\n{self._account}"
        )
        yield from fit._on_estimates()
        if self.removable:
            yield f"These can be zero, and leave the model: {listing(self.removable, 40)}."
        if self.reasons:
            yield "\n".join(self._fixed())
        yield from self.warnings

    def _fixed(self) -> Iterator[str]:
        values, reasons = self.fit.values, list(self.reasons.items())
        yield "The others stay fixed:"
        for name, reason in reasons[:_MOST_REASONS]:
            yield f"- {name} = {values[name]:.5g}. {reason}"
        if rest := reasons[_MOST_REASONS:]:
            yield f"- and {len(rest)} more, which `reasons` explains."
