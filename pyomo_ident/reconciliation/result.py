"""The result of a reconciliation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_ident.estimation.fit import Fit
from pyomo_ident.result import Result, Section


@dataclass(frozen=True, eq=False, repr=False)
class Reconciliation(Result):
    """Values that satisfy the model, their errors, and the meters that disagree with the rest.

    Attributes
    ----------
    values, std_errors
        Tables shaped like the data, with every output and noisy input in every row. What cannot be
        observed is NaN, with an infinite error. What is exact has an error of 0.
    suspects
        The columns that may hold a gross error, the most significant first.
    suspect_groups
        The same by fault. The data cannot tell which meter of a group is to blame.
    faults
        For each fault: its most likely `meter`, the `alternatives`, `where` it lies, its `size`
        (measured less true) with a `std_error`, and its test `z`. Each allows for the others.
    quantities
        By column: its `status`, the number of `readings`, their mean `redundancy`, the mean
        `measured` and `reconciled` values and `std_error`; and the `bias` and its test `z`, if
        this meter alone were biased. The status is "redundant", "nonredundant", "exact",
        "observable" or "unobservable".
    measurements
        By reading: `measured`, `reconciled`, `sigma`, `std_error`, `redundancy`, which is the share
        of an error that would show in its residual, the measurement test `z`, and `suspect`.
    chi_square, degrees_of_freedom, p_value, consistent
        The global test. Where the noise was estimated from these data, `p_value` is NaN.
    fit
        The estimates of the parameters, if there are any.
    """

    values: pd.DataFrame
    std_errors: pd.DataFrame
    suspect_groups: list[list[str]]
    faults: pd.DataFrame
    quantities: pd.DataFrame
    measurements: pd.DataFrame
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    consistent: bool
    level: float
    fit: Fit
    warnings: list[str]

    @property
    def suspects(self) -> list[str]:
        return list(dict.fromkeys(name for group in self.suspect_groups for name in group))

    @property
    def redundant(self) -> list[str]:
        """The columns with a reading that the other readings can check."""
        return self._having("redundant")

    @property
    def nonredundant(self) -> list[str]:
        """The measured columns that nothing checks. Their readings are taken as they are."""
        return self._having("nonredundant")

    @property
    def unobservable(self) -> list[str]:
        """The columns that the readings leave open, in some rows or in all."""
        errors = self.std_errors[self.quantities.index]
        return list(errors.columns[np.isinf(errors).any()])

    def _having(self, status: str) -> list[str]:
        return list(self.quantities.index[self.quantities["status"] == status])

    def _headline(self) -> str:
        test = (
            f"The global test is {'passed' if self.consistent else 'FAILED'}: chi-square"
            f" {self.chi_square:.6g} on {self.degrees_of_freedom} degrees of freedom, p = "
            f"{self.p_value:.2g}. "
        )
        groups = dict.fromkeys(" or ".join(map(str, group)) for group in self.suspect_groups)
        verdict = f"SUSPECT: {'; '.join(groups)}." if groups else "No meter is suspect."
        count = len(self.measurements)
        return f"Reconciled {count} readings. {test * (not np.isnan(self.p_value))}{verdict}"

    def _sections(self) -> Iterator[Section]:
        yield self._headline()
        if len(self.faults):
            yield self.faults.assign(
                alternatives=[", ".join(map(str, g[1:])) for g in self.suspect_groups]
            )
        yield self.quantities
        yield from self.fit._on_estimates()
        yield from self.warnings
