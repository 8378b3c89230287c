"""From the declared noise to an `ErrorModel`: what is known of it, and what is left to estimate."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError, OptionError, listing, suggestion
from pyomo_ident.problem.declarations import NoiseModel, is_number
from pyomo_ident.problem.measurements import ErrorModel, Measurements
from pyomo_ident.problem.noise import EstimatedNoise, LinearNoise, LogNoise, Loss, ReplicateNoise
from pyomo_ident.problem.replicates import Scatter, conditions

_FORMS = "\"estimate\", a list of outputs, or given values such as {('A', 'B'): 0.6}"
_COMMON = EstimatedNoise(shared="the outputs without a sigma")


def with_noise(cells: Measurements, correlation: Any, loss: Any, apart: bool) -> Measurements:
    """Return the measurements with their error model. With `apart`, no two runs are replicates."""
    loss = loss if loss is None or isinstance(loss, Loss) else Loss(loss)
    matrix, correlated = _correlation(correlation, cells)
    linked = np.union1d(correlated, np.flatnonzero((matrix != 0).sum(axis=0) > 1))
    models = [
        EstimatedNoise() if sigma is None and output in linked else sigma
        for output, sigma in enumerate(cells.declared)
    ]
    if cells.censored.any():
        _require_independent(cells, linked)
        if any(models[output] is None for output in cells.columns[cells.censored]):
            # The chance of lying below a limit needs a sigma: the one that such outputs share.
            models = [_COMMON if model is None else model for model in models]
            cells = replace(cells, declared=tuple(models))
    if loss is None and not len(linked) and not any(isinstance(m, NoiseModel) for m in models):
        return cells
    sigma, laws, replicated = cells.sigma.copy(), {}, []
    for output, model in enumerate(models):
        own = np.flatnonzero(cells.columns == output)
        if not (len(own) and isinstance(model, NoiseModel)):
            continue
        _require_fitting_data(cells, own, model)
        if isinstance(model, ReplicateNoise):
            for members, deviation, freedom in _from_replicates(cells, own, model.pooled, apart):
                sigma[members] = deviation
                replicated.append((members, freedom))
        elif not isinstance(model, LogNoise) or model.sigma is None:
            laws[output] = model if isinstance(model, LinearNoise) else LinearNoise(relative=0.0)
    log = np.array([isinstance(model, LogNoise) for model in models])
    cells = replace(cells, sigma=sigma)
    shared = _sharing(cells, {output: models[output] for output in laws})
    error_model = ErrorModel(cells, laws, log, replicated, matrix, correlated, loss, shared)
    for output, law in error_model.distinct_laws.items():
        if None in (law.relative, law.absolute) and cells.censored[error_model.cells(output)].all():
            raise DataError(
                f"Every value of {cells.outputs[output]!r} is below its limit, which says nothing "
                "of its noise. Give its sigma."
            )
    return replace(cells, noise=error_model)


def _sharing(cells: Measurements, models: Mapping[int, Any]) -> dict[int, list[int]]:
    """Return for each output that shares its noise all the outputs that do."""
    members: dict[str | bool, list[int]] = {}
    for output, model in models.items():
        if model.shared:
            group = members.setdefault(model.shared, [])
            group.append(output)
            if model != models[group[0]]:
                raise OptionError(
                    f"{cells.outputs[group[0]]!r} and {cells.outputs[output]!r} share their noise, "
                    "but declare it differently. Give both the same, or two names in shared."
                )
    return {output: group for group in members.values() for output in group}


def _require_independent(cells: Measurements, linked: np.ndarray) -> None:
    if len(both := np.intersect1d(cells.columns[cells.censored], linked)):
        raise OptionError(
            f"{listing(cells.outputs[int(j)] for j in both)} has censored values, so its noise "
            "cannot be correlated with another output's. Leave it out of the correlation."
        )


def _require_fitting_data(cells: Measurements, own: np.ndarray, model: NoiseModel) -> None:
    observed, name = cells.observed[own], cells.outputs[cells.columns[own[0]]]
    if isinstance(model, LogNoise):
        bad, mend = observed <= 0, "has no logarithm. Empty the cell, or use LinearNoise"
    elif isinstance(model, LinearNoise) and model.absolute == 0:
        bad, mend = observed == 0, "would have a sigma of 0. Empty the cell, or allow `absolute`"
    else:
        return
    if bad.any():
        place = cells.table.place(cells.rows[own[bad][0]])
        raise DataError(f"{place}: {name!r} is {observed[bad][0]:g}, which {mend}.")


def _from_replicates(
    cells: Measurements, own: np.ndarray, pooled: bool, apart: bool
) -> Iterator[tuple[np.ndarray, float, int]]:
    """Yield cells, their standard deviation, and its degrees of freedom."""
    name = cells.outputs[cells.columns[own[0]]]
    sets, squares, freedom = Scatter.of(conditions(cells, apart)[own], cells.observed[own])
    if not squares.sum() > 0:
        raise DataError(
            f"{name!r} has no replicates{' that differ' * bool(freedom.sum())}: rows at the same "
            "time and inputs. Give its sigma, or use EstimatedNoise()."
        )
    # Readings that happen to agree would get an infinite weight from a sigma of their own.
    separate = (squares > 0) & (not pooled)
    for each in np.flatnonzero(separate):
        yield own[sets == each], np.sqrt(squares[each] / freedom[each]), int(freedom[each])
    if len(rest := own[~separate[sets]]):
        yield rest, np.sqrt(squares.sum() / freedom.sum()), int(freedom.sum())


def _correlation(declared: Any, cells: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """Return the given correlations, and the outputs among which they are to be estimated."""
    matrix, nothing = np.eye(len(cells.outputs)), np.zeros(0, dtype=int)
    if declared is None:
        return matrix, nothing
    if isinstance(declared, Mapping | pd.DataFrame):
        return _given(declared, cells.outputs), nothing
    if isinstance(declared, str) and declared == "estimate":
        chosen = np.unique(cells.columns)
    elif isinstance(declared, list | tuple) and all(isinstance(each, str) for each in declared):
        chosen = np.unique([_number(name, cells.outputs) for name in declared]).astype(int)
    else:
        raise OptionError(f"The noise's correlation must be {_FORMS}, not {declared!r}.")
    if len(chosen) < 2:
        raise OptionError("A correlation of the noise needs at least two measured outputs.")
    shared = (np.bincount(cells.rows, np.isin(cells.columns, chosen)) > 1).sum()
    if shared <= len(chosen):
        raise DataError(
            f"Only {shared} rows measure several of {listing(cells.outputs[j] for j in chosen)}, "
            "too few to estimate their correlation. Give it, or leave it out."
        )
    return matrix, chosen


def _given(declared: Any, outputs: Sequence[str]) -> np.ndarray:
    matrix = np.where(np.eye(len(outputs)), 1.0, np.nan)
    for first, second, value in _pairs(declared):
        i, j = _number(first, outputs), _number(second, outputs)
        if not (is_number(value) and (i == j or abs(value) < 1)):
            raise OptionError(
                f"The correlation of {first} and {second} must lie between -1 and 1, not {value!r}."
            )
        if abs(matrix[i, j] - value) > 1e-9:
            raise OptionError(
                f"The correlation of {first} and {second} is both {matrix[i, j]:g} and {value:g}. "
                "Give correlations, not covariances, and one value for each pair."
            )
        matrix[i, j] = matrix[j, i] = value
    matrix = np.nan_to_num(matrix)
    if np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise OptionError(
            "No noise can have these correlations together: their matrix is not positive "
            "definite. A pair that is left out has none."
        )
    return matrix


def _pairs(declared: Any) -> Iterator[tuple[Any, Any, Any]]:
    for key, entry in declared.items():
        if hasattr(entry, "items"):
            yield from ((key, other, value) for other, value in entry.items())
        elif isinstance(key, tuple) and len(key) == 2:
            yield key[0], key[1], entry
        else:
            raise OptionError(f"The noise's correlation must be {_FORMS}. {key!r} is no pair.")


def _number(name: Any, outputs: Sequence[str]) -> int:
    if name not in outputs:
        raise OptionError(f"{name!r} is not an output's column. {suggestion(name, outputs)}")
    return outputs.index(name)
