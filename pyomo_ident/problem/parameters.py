"""The declared parameters as arrays: one entry for each value that can be estimated."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pyomo.core import Block, ComponentUID, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData

from pyomo_ident.errors import ModelError, OptionError, suggestion
from pyomo_ident.problem.components import Address, name_in, require_settable
from pyomo_ident.problem.declarations import Parameter, is_number

Values: TypeAlias = Mapping[Any, float] | pd.Series


class Group(NamedTuple):
    """A parameter that has a value for each label of `column`, and the position of each value."""

    name: str
    column: str
    positions: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Names, starts, bounds, priors and uncertainties (NaN where none) of the parameter vector.

    In experiment e, the model's component ``addresses[j]`` takes entry ``slots[e, j]``.
    The priors, joint ones included, add |prior_rows p - prior_targets|^2 to the objective.
    """

    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    uncertainty: np.ndarray
    addresses: tuple[Address, ...]
    slots: np.ndarray
    prior_rows: np.ndarray
    prior_targets: np.ndarray
    prior_notes: tuple[str, ...] = ()
    groups: Mapping[int, "Group"] = field(default_factory=dict)
    """By number in `addresses`, the parameters that have a value for each label of a column."""

    @property
    def apart(self) -> bool:
        """Whether every experiment has a value of its own, so that no two are replicates."""
        varies = (self.slots != self.slots[:1]).any(axis=0)
        return bool(np.delete(varies, list(self.groups)).any())

    @property
    def per_experiment(self) -> np.ndarray:
        """The positions of the values that belong to some of the experiments only."""
        return np.unique(self.slots[:, (self.slots != self.slots[:1]).any(axis=0)])

    def positions(self, references: Any) -> np.ndarray:
        """Return the sorted positions of some parameters: all of them for None.

        A reference is a name or a component. An indexed or per-experiment one stands for all its
        members.
        """
        if references is None:
            return np.arange(len(self.names))
        known = {name: position for position, name in enumerate(self.names)}
        chosen: set[int] = set()
        for reference in _without_slices(as_list(references)):
            name = reference if isinstance(reference, str) else getattr(reference, "name", None)
            if not isinstance(name, str):
                raise OptionError(f"Give parameters by name or component, not as {reference!r}.")
            if name in known:
                chosen.add(known[name])
                continue
            members = [i for each, i in known.items() if each.startswith((f"{name}[", f"{name}@"))]
            if not members:
                raise OptionError(f"{name!r} is not a parameter. {suggestion(name, self.names)}")
            chosen.update(members)
        return np.array(sorted(chosen), dtype=int)

    def vector(self, values: Values | None, base: np.ndarray | None = None) -> np.ndarray:
        """Return `base`, by default the starts, with some values replaced."""
        vector = (self.start if base is None else base).copy()
        if values is not None and not hasattr(values, "items"):
            raise OptionError("Give parameter values as a mapping from name to number.")
        for reference, number in () if values is None else values.items():
            if not (is_number(number) and np.isfinite(number)):
                raise OptionError(f"The value of {reference} must be a number, not {number!r}.")
            vector[self.positions([reference])] = number
        return vector

    def require_within_bounds(self, vector: np.ndarray) -> None:
        """Raise `OptionError` unless an estimation can start at `vector`."""
        for name, start, lower, upper, log in zip(
            self.names, vector, self.lower, self.upper, self.log, strict=True
        ):
            if log and start <= 0:
                raise OptionError(f"{name} has log=True, so it must start above 0, not at {start}.")
            if not lower <= start <= upper:
                raise OptionError(
                    f"{name} starts at {start:g}, outside its bounds ({lower:g}, {upper:g}). "
                    "Change the start or the bounds."
                )


def as_list(references: Any) -> list[Any]:
    """Return a collection as a list, and a single name, component or slice as a list of one."""
    single = isinstance(references, str) or type(references).__module__.startswith(
        ("pyomo.", "idaes.")
    )
    return [references] if single or not isinstance(references, Iterable) else list(references)


def _without_slices(references: list[Any]) -> Iterator[Any]:
    for reference in references:
        yield from reference if isinstance(reference, IndexedComponent_slice) else [reference]


class _Entry(NamedTuple):
    name: str
    start: float
    lower: float
    upper: float
    log: bool
    prior_mean: float
    prior_sd: float
    uncertainty: float


def as_parameters(declared: Any) -> list[Parameter]:
    """Return the user's components, names and declarations as declarations."""
    if isinstance(declared, Mapping | pd.Series):
        raise OptionError(
            "parameters is a list, not a mapping. Give a start or bounds as in "
            "[Parameter(model.k, start=0.5, bounds=(0, 10))]."
        )
    return [item if isinstance(item, Parameter) else Parameter(item) for item in as_list(declared)]


def parameter_space(
    model: Block,
    declared: Any,
    experiments: Sequence[Any],
    labels_in: Callable[[str], list[str]] | None = None,
) -> ParameterSpace:
    """Expand the declarations into scalars. `labels_in` gives a column's label by experiment."""
    entries: list[_Entry] = []
    groups: dict[int, Group] = {}
    addresses: dict[str, Address] = {}
    slots: list[np.ndarray] = []
    for parameter in as_parameters(declared):
        address = Address.of(parameter.component, model, "a parameter")
        require_settable(address, model, "a parameter")
        if address.varies_over(model) is not None and _is_state(address.members(model)[0]):
            raise ModelError(
                f"{address} is a state, which its balance determines. To estimate its initial "
                f"value, list {address.members(model)[0].name}."
            )
        for member in address.members(model):
            entry = _entry(parameter, member, name_in(member, model))
            if entry.name in addresses:
                raise ModelError(f"The parameter {entry.name} is listed twice. List it once.")
            addresses[entry.name] = Address(ComponentUID(member))
            if parameter.per is not None:
                if labels_in is None:
                    raise OptionError("per names a column of a table. Use per_experiment here.")
                labels = labels_in(parameter.per)
                positions = dict(zip(dict.fromkeys(labels), count(len(entries))))
                groups[len(slots)] = Group(entry.name, parameter.per, positions)
                slots.append(np.array([positions[label] for label in labels]))
                entries += [entry._replace(name=f"{entry.name}@{label}") for label in positions]
                continue
            own = np.arange(len(experiments)) * parameter.per_experiment
            slots.append(len(entries) + own)
            if parameter.per_experiment:
                entries += [entry._replace(name=f"{entry.name}@{label}") for label in experiments]
            else:
                entries.append(entry)
    names = tuple(entry.name for entry in entries)
    columns = np.array([entry[1:] for entry in entries], float).reshape(-1, 7).T.copy()
    start, lower, upper, log, mean, sd, uncertainty = columns
    informed = ~np.isnan(sd)
    priors = (
        (np.arange(len(sd)) == np.flatnonzero(informed)[:, None]) / sd[informed, None],
        (mean / sd)[informed],
    )
    space = ParameterSpace(
        names,
        start,
        lower,
        upper,
        log > 0,
        mean,
        sd,
        uncertainty,
        tuple(addresses.values()),
        np.array(slots, dtype=int).reshape(len(slots), len(experiments)).T,
        *priors,
        groups=groups,
    )
    space.require_within_bounds(start)
    return space


def _entry(parameter: Parameter, member: Any, name: str) -> _Entry:
    start = value(member, exception=False) if parameter.start is None else parameter.start
    if not is_number(start) or not np.isfinite(start):
        raise ModelError(f"{name} has no value to start from. Give Parameter(..., start=...).")
    low, high = parameter.bounds or own_bounds(member)
    lower, upper = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if parameter.log:
        lower = max(lower, 0.0)
    if lower >= upper:
        raise OptionError(
            f"The bounds of {name}, ({lower:g}, {upper:g}), leave it no room. Give the lower one "
            "first; to hold a parameter, leave it out of the subset."
        )
    mean, sd = parameter.prior or (np.nan, np.nan)
    uncertainty = np.nan if parameter.uncertainty is None else float(parameter.uncertainty)
    if uncertainty > 0 and start == 0:
        raise OptionError(
            f"The uncertainty of {name} is a share of its start, which is 0. Give prior=(0, sd) "
            "instead, or start it at a typical value."
        )
    log = bool(parameter.log)
    return _Entry(name, float(start), lower, upper, log, float(mean), float(sd), uncertainty)


def _is_state(member: Any) -> bool:
    return bool(getattr(member.parent_component(), "_derivative", None))


def own_bounds(member: Any) -> tuple[float | None, float | None]:
    """Return the bounds of a Var, or those of a Param's domain."""
    if isinstance(member, VarData):
        return member.bounds
    return member.parent_component().domain.bounds()
