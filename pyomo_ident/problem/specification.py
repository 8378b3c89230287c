"""A problem as the rest of the package sees it: checked, resolved and independent of the user."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Block, ComponentUID
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet

from pyomo_ident.errors import DataError, ModelError, listing, suggestion
from pyomo_ident.parallel.worker import pack
from pyomo_ident.problem.cells import every_cell
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.declarations import Mesh
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.parameters import ParameterSpace
from pyomo_ident.tables import DataFile, load_table


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that a `Problem` holds.

    `model` is a private copy that is never changed: whatever extends or discretises it takes a
    copy of its own. `outputs` and `inputs` are in the order of the measurements' columns.
    """

    model: Block
    parameters: ParameterSpace
    measurements: Measurements
    outputs: tuple[Address, ...]
    inputs: tuple[Address, ...]
    time: Address | None
    mesh: Mesh
    solver_options: Mapping[str, str | int | float]
    models: Mapping[Any, Block] = field(default_factory=dict, kw_only=True, repr=False)
    """Each experiment's own model by its label, if they have their own. `model` is the first."""
    doses: tuple[Address, ...] = field(default=(), kw_only=True)
    """The state that each of the measurements' `doses` changes."""
    adjusted: Mapping[str, Address] = field(default_factory=dict, kw_only=True)
    """What is estimated for each row or experiment: noisy inputs, and the spare variables."""
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """What later stages derive from the specification alone, such as its transcription."""

    def __getstate__(self) -> dict[str, Any]:
        # The snapshots of the rules cannot be imported by name, as plain pickle would have it.
        return vars(self) | {"model": pack((self.model, self.models)), "models": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model, models = pickle.loads(state["model"])
        vars(self).update(state, model=model, models=models)

    def for_prediction(
        self, data: Any = None, outputs: Mapping[str, Any] | None = None
    ) -> "Specification":
        """Return the same model, asked for every output in every row of a table.

        Parameters
        ----------
        data
            Times, inputs and experiments; by default the problem's own.
        outputs
            Other quantities of the model than the measured ones, by label.
        """
        if data is None and outputs is None:
            if "every cell" not in self.cache:
                self.cache["every cell"] = other = self._predicting(None, None)
                own, every = self.measurements, other.measurements
                if len(every.rows) == len(own.rows) and every.experiments == own.experiments:
                    other.cache["same cells"] = self.cache.setdefault("same cells", {})
            return self.cache["every cell"]
        return self._predicting(data, outputs)

    def _predicting(self, data: Any, outputs: Mapping[str, Any] | None) -> "Specification":
        own = self.measurements
        if self.models and data is not None:
            raise DataError(
                "Each parmest experiment has its conditions built into its model, so this problem "
                "cannot take others. Make experiments for the new conditions, and pass "
                "Problem.from_parmest of those to simulate, with the fit's values."
            )
        kept = {n: a for n, a in zip(own.outputs, self.outputs, strict=True) if n not in own.inputs}
        table, labels, addresses = own.table, tuple(kept), tuple(kept.values())
        if outputs is not None:
            labels, settings = tuple(outputs), [table.experiment, own.time, *own.how, *own.groups]
            table = replace(table, frame=table.frame[[c for c in table.frame if c in settings]])
            addresses = tuple(self._address(each) for each in outputs.values())
            if own.time is None or self.time is not None:  # Otherwise samples have a plain index.
                named = dict(zip(labels, addresses, strict=True))
                time_set(self.model, named, {}, own.time, self.time)
        groups = own.groups
        if data is not None:
            column, groups = self.label_columns(data)
            numeric = [name for name in own.how if name != own.time]
            table = load_table(
                data,
                numeric=numeric,
                time=own.time,
                experiment=column,
                groups=groups,
                units=own.table.model_units,
            )
        measurements = every_cell(table, own.time, labels, own.how, groups)
        measurements = replace(measurements, steady_start=own.steady_start, logged=own.logged)
        parameters = replace(self.parameters, slots=self._slots_of(measurements))
        other = replace(
            self, measurements=measurements, outputs=addresses, parameters=parameters, adjusted={}
        )
        if outputs is None and not self.adjusted:  # The same outputs are translated once.
            other.cache["stencils"] = self.cache.setdefault("stencils", {})
        return other

    def label_columns(self, data: Any) -> tuple[str | None, tuple[str, ...]]:
        """Return the columns of experiments and of groups to read in other data than our own."""
        own, frame = self.measurements, data.path if isinstance(data, DataFile) else data
        if not isinstance(frame, pd.DataFrame):
            return own.table.experiment, own.groups
        present = [*frame.columns, *frame.index.names]
        several = {g.column for g in self.parameters.groups.values() if len(g.positions) > 1}
        return (
            own.table.experiment if own.table.experiment in present else None,
            tuple(name for name in own.groups if name in present or name in several),
        )

    def members_of_cells(self) -> list[Any]:
        """Return what each cell measures in its experiment's own model, or else NaN."""
        own, members = self.measurements, []
        times = np.zeros(len(own.table.frame)) if own.time is None else own.times
        lines: dict[tuple[int, int], dict[float | None, Any]] = {}
        experiments = own.experiment_of_row[own.rows]
        for experiment, column, time in zip(experiments, own.columns, times[own.rows], strict=True):
            if (experiment, column) not in lines:
                model = self.models[own.experiments[experiment]]
                lines[experiment, column] = _members_by_time(self.outputs[column], model)
            line = lines[experiment, column]
            members.append(line.get(time, line.get(None, np.nan)))
        return members

    def _address(self, reference: Any) -> Address:
        """Resolve an output of the user's own model, of which this holds only a copy."""
        if isinstance(reference, ComponentBase) and reference.parent_block() is not None:
            reference = ComponentUID(reference)
        return Address.of(reference, self.model, "an output")

    def _slots_of(self, measurements: Measurements) -> np.ndarray:
        slots = self.parameters.slots[self._experiments_of(measurements)]
        for number, (name, column, positions) in self.parameters.groups.items():
            labels = measurements.labels(column) if column in measurements.groups else []
            for experiment, label in enumerate(labels):
                if label not in positions:
                    raise DataError(
                        f"{name} has a value for each {column!r} of the problem's data, and "
                        f"{label!r} is not one of those. {suggestion(label, positions)}"
                    )
                slots[experiment, number] = positions[label]
        return slots

    def _experiments_of(self, measurements: Measurements) -> list[int]:
        """Return for each of some other experiments the one of ours whose values it takes."""
        known = self.measurements.experiments
        if not self.parameters.apart:
            return [0] * len(measurements.experiments)
        if measurements.table.experiment is None:
            raise DataError(
                "Some parameters have a value for each experiment, so the conditions need the "
                f"column {self.measurements.table.experiment!r} to say whose values apply."
            )
        for label in measurements.experiments:
            if label not in known:
                raise DataError(
                    f"Some parameters have a value for each experiment, and {label!r} is not one "
                    f"of those. {suggestion(label, known)}"
                )
        return [known.index(label) for label in measurements.experiments]


def _members_by_time(address: Address, model: Block) -> dict[float | None, Any]:
    try:
        found = address.find(model)
    except ModelError:
        return {}
    return dict(found.items()) if found.is_indexed() else {None: found}


def time_set(
    model: Block,
    outputs: Mapping[str, Address],
    inputs: Mapping[str, Address],
    column: str | None,
    known: Address | None = None,
) -> Address | None:
    """Check that each column maps to one quantity, and return the set that is time."""
    found = {} if known is None else {str(known): known}
    for label, address in [*outputs.items(), *inputs.items()]:
        members = address.members(model)
        if not all(isinstance(member, NumericValue) for member in members):
            raise ModelError(
                f"The column {label!r} maps to {address}, which is no Var, Param or Expression."
            )
        domain = address.varies_over(model)
        if domain is not None and column is not None:
            found[domain.name] = Address(ComponentUID(domain))
        elif domain is not None:
            raise ModelError(
                f"{address} varies over {domain.name}, but the problem has no time column. Give "
                f"time=..., or name one point, such as {members[-1].name}."
            )
        elif len(members) != 1:
            raise ModelError(
                f"The column {label!r} maps to {address}, which has several members: "
                f"{listing((member.name for member in members), 4)}. Name one, or in a dynamic "
                "problem a slice over the ContinuousSet of time, such as c[:, 'A']."
            )
    if column is None:
        return None
    found = found or {
        s.name: Address(ComponentUID(s)) for s in model.component_objects(ContinuousSet)
    }
    if not found:
        raise ModelError(
            f"time={column!r} needs a model with a ContinuousSet. If time is an ordinary quantity "
            f"of the model, leave time out and map {column!r} in inputs."
        )
    if len(found) > 1:
        raise ModelError(
            f"Any of {listing(found)} could be time. Outputs and inputs must vary over one of them."
        )
    return next(iter(found.values()))
