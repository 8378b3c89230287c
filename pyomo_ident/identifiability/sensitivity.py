"""A sensitivity matrix with its names, and what can be read from it directly."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from ident_solvers.minimum_condition import SLACK, Scaling, minimum_condition
from pyomo_ident.collinearity import columns
from pyomo_ident.collinearity.dependencies import Dependencies, find_dependencies
from pyomo_ident.errors import DataError, OptionError, listing, suggestion
from pyomo_ident.result import Result, Section


@dataclass(frozen=True)
class Origin:
    """How a matrix was made from the derivatives dy/dp, or from a ready matrix."""

    scaling: str | None
    values: np.ndarray | None
    """The parameters' values, which a ready matrix does not have."""
    factors: np.ndarray
    """What each column of dy/dp was multiplied by."""
    inert: np.ndarray
    """Which columns are at round-off, judged free of the units of parameters and outputs."""
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sensitivity(Result):
    """A sensitivity matrix S, with one row a measurement and one column a parameter.

    Parameters
    ----------
    frame
        The matrix, already scaled. The columns' labels name the parameters. If the index has
        a level "output", the methods that work by output group the rows by it; otherwise each
        row is an output of its own.
    tolerance
        Singular values of the unit-length columns up to this count as zero. Raise it above the
        relative error of the entries if they come from finite differences.

    Attributes
    ----------
    matrix
        S as a DataFrame.
    scaling
        The name of the scaling, or None for a ready matrix.
    warnings
        Whatever qualifies the matrix.
    """

    matrix: pd.DataFrame
    tolerance: float
    scaling: str | None
    warnings: list[str]
    _origin: Origin
    _array: np.ndarray
    """S, read-only, with the columns that are at round-off set to zero."""

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        tolerance: float = columns.TOLERANCE,
        _origin: Origin | None = None,
    ) -> None:
        matrix = checked_frame(frame)
        array = matrix.to_numpy(copy=True)
        origin = _origin or _ready_origin(array)
        warnings = list(origin.notes)
        if (faint := origin.inert & array.any(axis=0)).any():
            mend = " If that is only a matter of units, rescale them." * (origin.values is None)
            warnings.append(
                f"The columns of {listing(matrix.columns[faint])} are at round-off beside the "
                f"others, and count as zero.{mend}"
            )
        array[:, origin.inert] = 0.0
        array.flags.writeable = False
        vars(self).update(
            matrix=matrix,
            tolerance=checked_tolerance(tolerance),
            scaling=origin.scaling,
            warnings=warnings,
            _origin=origin,
            _array=array,
        )

    @cached_property
    def names(self) -> list[str]:
        """The parameters, in the order of the columns."""
        return list(self.matrix.columns)

    @cached_property
    def rank(self) -> int:
        """The numerical rank: how many parameters can be estimated together, at most.

        It counts the singular values above `tolerance` once every column has unit length, so
        it does not depend on the parameters' units. Columns at round-off count as zero.
        """
        return columns.numerical_rank(self._array, self.tolerance)

    def angles(self) -> pd.DataFrame:
        """Return the angle between each pair of columns, in degrees.

        cos(angle) = s_i's_j / (|s_i| |s_j|). At 90 two parameters act independently; at 0 or
        180 either can undo the other. A parameter with no effect has no angle (NaN).
        """
        return pd.DataFrame(columns.pairwise_angles(self._array), self.names, self.names)

    def collinearity(self, names: Iterable[str] | None = None) -> float:
        """Return Brun's collinearity index of some parameters, or of all.

        The index is 1 / sqrt(lambda_min) of S'S for the unit-length columns: 1 where they are
        orthogonal, good under 5, critical over 20, and infinite where they are dependent.
        """
        chosen = self._positions(self.names if names is None else names)
        if not chosen:
            raise OptionError("The collinearity index needs a parameter: name at least one.")
        return columns.collinearity_index(self._array[:, chosen], self.tolerance)

    def dependencies(self, *, tolerance: float | None = None) -> Dependencies:
        """Name the groups of parameters that are tied, and the combinations that are determined.

        A combination is written as a product of powers or as a sum where its gradient at the
        present values fits one, and otherwise to first order. A `tolerance` larger than the
        matrix's own, such as 1e-3, finds near ties too.
        """
        tolerance = self.tolerance if tolerance is None else checked_tolerance(tolerance)
        origin = self._origin
        return find_dependencies(self._array, self.names, tolerance, origin.values, origin.factors)

    def conditioned(self) -> "Sensitivity":
        """Return L S R, with the positive diagonal L and R that minimise the condition number.

        L has one factor an output. Where S is singular, the condition number is that of its
        nonzero singular values. `warnings` says if the minimum is not attained, or may be local.
        """
        groups, _ = output_groups(self.matrix.index)
        best = minimum_condition(self._array, groups, tolerance=self.tolerance)
        array = best.rows[groups, None] * self._array * best.columns
        origin = replace(
            self._origin,
            scaling="condition",
            factors=self._origin.factors * best.columns,
            notes=(*self.warnings, *_condition_notes(best, self.rank)),
        )
        frame = pd.DataFrame(array, self.matrix.index, self.names)
        return Sensitivity(frame, tolerance=self.tolerance, _origin=origin)

    def averaged(self) -> "Sensitivity":
        """Return the matrix averaged over each output's measurements, one row an output."""
        groups, outputs = output_groups(self.matrix.index)
        means = output_means(self._array, groups)
        frame = pd.DataFrame(means, outputs, self.names)
        origin = replace(self._origin, notes=tuple(self.warnings))
        return Sensitivity(frame, tolerance=self.tolerance, _origin=origin)

    def _positions(self, names: Iterable[object]) -> list[int]:
        """Return the columns of the named parameters. One name may stand alone."""
        if isinstance(names, str) or not isinstance(names, Iterable):
            names = [names]
        known = {name: j for j, name in enumerate(self.names)}
        found: dict[str, int] = {}
        for name in map(str, names):
            if name not in known:
                raise OptionError(f"There is no parameter {name!r}. {suggestion(name, known)}")
            if name in found:
                raise OptionError(f"The parameter {name!r} is named twice. Name it once.")
            found[name] = known[name]
        return list(found.values())

    def _sections(self) -> Iterator[Section]:
        rows, count = self._array.shape
        scaling = f", with {self.scaling!r} scaling" if self.scaling else ""
        yield (
            f"Sensitivity of {rows} measurements to {count} parameters{scaling}. "
            f"Its rank is {self.rank}."
        )
        yield self._overview()
        if self.rank < count:
            yield from self.dependencies()._sections()
        yield from self.warnings

    def _overview(self) -> pd.DataFrame:
        """Tabulate each column's size, and the column that it is most nearly parallel to."""
        size = columns.lengths(self._array) / np.sqrt(len(self._array))
        table = pd.DataFrame({"root mean square": size}, index=self.names)
        angles = columns.pairwise_angles(self._array)
        np.fill_diagonal(angles, np.nan)
        nearest = np.nan_to_num(np.abs(angles - 90), nan=-1.0).argmax(axis=1)
        angle = angles[np.arange(len(angles)), nearest]
        table["most like"] = np.where(np.isnan(angle), "-", np.array(self.names)[nearest])
        table["at angle"] = angle.round(2)
        return table


def _ready_origin(array: np.ndarray) -> Origin:
    length = columns.lengths(array)
    return Origin(None, None, np.ones(len(length)), length <= columns.ROUND_OFF * length.max(), ())


def _condition_notes(best: Scaling, rank: int) -> Iterator[str]:
    if best.rank > rank:
        yield (
            f"Rescaling the outputs raised the rank from {rank} to {best.rank}. That is real only "
            "if the faint rows are accurate, and not round-off."
        )
    if not best.converged:
        yield f"The search for the least condition number stopped early, at {best.condition:.5g}."
    elif not best.attained:
        yield (
            f"No scaling attains the least condition number, {best.infimum:.5g}: it is approached "
            f"only as some factors go to zero. This one stops within {SLACK:.1%} of it, so its "
            "faintest rows and columns reflect that choice rather than the data."
        )
    if not best.is_global:
        yield (
            f"The matrix is singular, so the condition number {best.condition:.5g} is that of its "
            f"{best.rank} nonzero singular values, and the minimum may be a local one."
        )


def require_sensitivity(value: object) -> None:
    """Raise `OptionError` unless `value` is a `Sensitivity`."""
    if not isinstance(value, Sensitivity):
        raise OptionError(
            f"Expected a Sensitivity, not {type(value).__name__}. Make one with "
            "sensitivity(problem), or with Sensitivity(frame) from a ready matrix."
        )


def checked_tolerance(tolerance: float) -> float:
    """Return a tolerance on the singular values of unit-length columns, if it is one."""
    if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
        raise OptionError(f"The tolerance must be a number between 0 and 1, not {tolerance!r}.")
    return float(tolerance)


def checked_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a sensitivity matrix with finite floats and distinct names."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"A sensitivity matrix must be a DataFrame, not {type(frame).__name__}. "
            "Wrap an array as pandas.DataFrame(array, columns=names)."
        )
    if frame.empty:
        raise DataError("The sensitivity matrix is empty. It needs a row and a column at least.")
    names = pd.Index([str(name) for name in frame.columns])
    if names.has_duplicates:
        raise DataError(
            f"The sensitivity matrix has several columns named "
            f"{listing(names[names.duplicated()].unique())}. Give each parameter one column."
        )
    numeric = np.array([dtype.kind in "fiu" for dtype in frame.infer_objects().dtypes])
    if not numeric.all():
        raise DataError(
            f"The columns {listing(names[~numeric])} of the sensitivity matrix do not hold real "
            "numbers. Convert them, or move labels to the index."
        )
    array = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if not (finite := np.isfinite(array)).all():
        raise DataError(
            f"The sensitivity matrix has missing or infinite entries for "
            f"{listing(names[~finite.all(axis=0)])}, first in the row "
            f"{frame.index[finite.all(axis=1).argmin()]}. Mend or drop those rows."
        )
    return pd.DataFrame(array, frame.index.copy(), names)


def output_groups(index: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Number each row by its output, and return those numbers with the outputs' labels."""
    if "output" not in index.names:
        return np.arange(len(index)), index
    groups, outputs = pd.factorize(index.get_level_values("output"), use_na_sentinel=False)
    return groups, pd.Index(outputs, name="output")


def output_means(array: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Average the rows of each output. Terms that cancel to round-off give exactly zero."""
    sums, sizes = np.zeros((2, groups.max() + 1, array.shape[1]))
    np.add.at(sums, groups, array)
    np.add.at(sizes, groups, np.abs(array))
    sums[np.abs(sums) <= columns.ROUND_OFF * sizes] = 0.0
    return sums / np.bincount(groups)[:, None]
