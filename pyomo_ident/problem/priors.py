"""Gaussian priors on several parameters together."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyomo_ident.errors import OptionError, listing, suggestion
from pyomo_ident.problem.declarations import is_number
from pyomo_ident.problem.parameters import ParameterSpace, Values

_NOTHING = 1e-8  # What remains of information that was all about other parameters.


class Prior:
    """A joint Gaussian prior, which adds (p - mean)' inv(covariance) (p - mean) to the objective.

    Parameters
    ----------
    mean
        Values by parameter, as a mapping or a Series.
    covariance
        A DataFrame labelled by name, or a square array in the order of `mean`.
    """

    def __init__(self, mean: Values, covariance: Any) -> None:
        entries = list(mean.items()) if hasattr(mean, "items") else []
        if not entries or not all(is_number(v) and np.isfinite(v) for _, v in entries):
            raise OptionError("A prior's mean must map parameters to numbers: {'k1': 0.5}.")
        self._names = [str(getattr(key, "name", key)) for key, _ in entries]
        self._mean = np.array([value for _, value in entries], dtype=float)
        self._root = _inverse_root(_matrix(covariance, self._names))
        self._notes: Sequence[str] = ()
        self._source: np.ndarray | None = None  # The measurements, if it comes from a fit.

    @classmethod
    def _learnt(
        cls, mean: pd.Series, root: np.ndarray, source: np.ndarray, notes: Sequence[str]
    ) -> "Prior":
        """Return the prior whose precision is root' root, which may be singular."""
        prior = cls.__new__(cls)
        prior._names, prior._mean = list(mean.index), mean.to_numpy()
        prior._root, prior._source, prior._notes = root, source, notes
        return prior

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self._mean.copy(), self._names, name="mean")

    @property
    def precision(self) -> pd.DataFrame:
        """The inverse of the covariance. It is singular where a fit left parameters tied."""
        return pd.DataFrame(self._root.T @ self._root, self._names, self._names)

    def _marginal(self, names: Collection[str]) -> "Prior":
        """Integrate out every parameter but these."""
        assert self._source is not None
        kept = np.isin(self._names, list(names))
        return self._learnt(self.mean[kept], marginal(self._root, kept), self._source, self._notes)

    def __repr__(self) -> str:
        return f"<Prior on {listing(self._names)}>"


def marginal(root: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the root of the precision that is left once the other columns are integrated out."""
    sizes = np.where((sizes := np.linalg.norm(root, axis=0)) > 0, sizes, 1.0)
    own, others = (root / sizes)[:, kept], linalg.orth((root / sizes)[:, ~kept], _NOTHING)
    _, weights, directions = np.linalg.svd(own - others @ (others.T @ own), full_matrices=False)
    return (weights[:, None] * directions * sizes[kept])[weights > _NOTHING]


def with_priors(space: ParameterSpace, declared: Any, observed: np.ndarray) -> ParameterSpace:
    """Add a prior, a fit, or a list of them, to the parameters' own priors."""
    if declared is None:
        return space
    rows, targets, notes = [space.prior_rows], [space.prior_targets], list(space.prior_notes)
    mean, deviation = space.prior_mean.copy(), space.prior_sd.copy()
    for each in declared if isinstance(declared, list | tuple) else [declared]:
        prior = _fitted_to(space, each)
        positions = [space.names.index(name) for name in prior._names]
        if twice := [space.names[j] for j in positions if not np.isnan(space.prior_sd[j])]:
            raise OptionError(
                f"{listing(twice)} has a prior of its own, and is in the joint prior too. Keep "
                "one: a fit already holds the priors that it was made with."
            )
        rows.append(np.zeros((len(prior._root), len(mean))))
        rows[-1][:, positions] = prior._root
        targets.append(prior._root @ prior._mean)
        if len(prior._root) == len(positions):
            mean[positions] = prior._mean
            deviation[positions] = np.linalg.norm(np.linalg.inv(prior._root), axis=1)
        notes += prior._notes
        if prior._source is not None and np.array_equal(prior._source, observed):
            notes.append(
                "The prior comes from a fit to these same measurements, so they count twice and "
                "the standard errors are too small."
            )
    return replace(
        space,
        prior_mean=mean,
        prior_sd=deviation,
        prior_rows=np.vstack(rows),
        prior_targets=np.concatenate(targets),
        prior_notes=tuple(notes),
    )


def _fitted_to(space: ParameterSpace, declared: Any) -> Prior:
    prior = declared.as_prior() if hasattr(declared, "as_prior") else declared
    if not isinstance(prior, Prior):
        raise OptionError(
            f"prior must be a Prior, a Fit or a list of them, not {type(prior).__name__}. A prior "
            "on one parameter is Parameter(..., prior=(mean, sd))."
        )
    if prior._source is None:
        for name in prior._names:
            if name not in space.names:
                raise OptionError(
                    f"The prior is on {name!r}, which is no parameter. "
                    f"{suggestion(name, space.names)}"
                )
        return prior
    # A value for one experiment says nothing of another that happens to have its label.
    shared = [name for name in space.names if name in prior._names and "@" not in name]
    if not shared or not len((reduced := prior._marginal(shared))._root):
        raise OptionError(
            "The fit that is given as a prior says nothing of this problem's parameters. It "
            f"estimated {listing(prior._names)}. Use the same names in both models."
        )
    return reduced


def _matrix(covariance: Any, names: list[str]) -> np.ndarray:
    if isinstance(covariance, pd.DataFrame):
        if lacking := [n for n in names if n not in covariance.index or n not in covariance]:
            raise OptionError(f"The prior's covariance needs a row and column {listing(lacking)}.")
        covariance = covariance.loc[names, names]
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise OptionError(
            f"The prior's covariance must be {len(names)} rows of {len(names)} finite numbers, "
            f"for {listing(names)}."
        )
    return matrix


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return P with P'P = inv(covariance), whatever the parameters' units."""
    if (np.diag(covariance) > 0).all():
        deviations = np.sqrt(np.diag(covariance))
        correlation = covariance / deviations / deviations[:, None]
        symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=1e-6)
        if symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-14:
            return np.linalg.inv(np.linalg.cholesky(correlation)) / deviations
    raise OptionError(
        "The prior's covariance must be symmetric and positive definite. Its diagonal holds "
        "variances, not standard deviations. If it was rounded, give more digits."
    )
