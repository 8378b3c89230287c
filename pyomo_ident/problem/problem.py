"""The estimation problem that every verb takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pyomo.core.base.block import BlockData

from ident_solvers.turns import in_turn
from pyomo_ident.errors import DataError, ModelError, OptionError, require_choice
from pyomo_ident.problem.cells import read_measurements
from pyomo_ident.problem.cloning import connected_copy
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.declarations import Input, Mesh, Output, is_number
from pyomo_ident.problem.error_model import with_noise
from pyomo_ident.problem.input_readings import known_noise, require_constant
from pyomo_ident.problem.inputs import input_addresses
from pyomo_ident.problem.moving_bounds import split_bounds, with_inequalities
from pyomo_ident.problem.noise import Loss
from pyomo_ident.problem.parameters import as_parameters, parameter_space
from pyomo_ident.problem.parmest import parmest_specification
from pyomo_ident.problem.priors import with_priors
from pyomo_ident.problem.spare_variables import noting_spare, spare_variables
from pyomo_ident.problem.specification import Specification, time_set
from pyomo_ident.problem.units import model_units


class Problem:
    """A Pyomo model, measurements, and the parameters that may be estimated from them.

    With its parameters and inputs given, the model's equations must determine its outputs. Its
    objectives are ignored. The model and the data are copied, and never modified.

    Parameters
    ----------
    model
        A constructed Pyomo model: steady, or dynamic over a ContinuousSet.
    data
        A DataFrame, the path of a CSV or Excel file, or a `DataFile`. An empty cell is a missing
        measurement, and rows with the same time are replicates.
    parameters
        Components, their names, or `Parameter` objects. A problem for `reconcile` may have none,
        and the degrees of freedom of its steady model are then estimated in each row.
    outputs
        Maps each measured column to a component, its name, or an `Output`.
    inputs
        Maps a column to the Var or mutable Param that it sets, or to an `Input`. An input indexed
        by time holds its value from its row until the next row that gives one; any other input has
        one value for each experiment. With a `sigma`, it is a noisy measurement.
    time
        The column of sample times. Without it, each row is a steady operating point.
    experiment
        The column that tells experiments apart.
    initial
        ``"steady"`` starts each experiment from the steady state that the model reaches, from its
        own initial state, under the first row's inputs or those of a row at time ``-inf``. With or
        without it, a row at time ``inf`` measures the final steady state.
    prior
        A `Prior` on several parameters, an earlier `Fit` to other data, or a list of them.
    noise_correlation
        Between the errors of outputs in one row: ``{("A", "B"): 0.6}`` or a DataFrame,
        ``"estimate"``, or a list of the outputs among which to estimate it.
    loss
        ``"huber"``, ``"cauchy"`` or a `Loss`, so that outliers count for less.
    mesh
        How to cut time into elements. By default the mesh is refined automatically.
    solver_options
        IPOPT's options, for every solve of this problem.
    """

    @in_turn
    def __init__(
        self,
        model: Any,
        data: Any,
        parameters: Any = None,
        outputs: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        time: str | None = None,
        experiment: str | None = None,
        *,
        initial: str | None = None,
        prior: Any = None,
        noise_correlation: Any = None,
        loss: str | Loss | None = None,
        mesh: Mesh | None = None,
        solver_options: Mapping[str, str | int | float] | None = None,
    ) -> None:
        inputs, outputs = ({} if each is None else each for each in (inputs, outputs))
        parameters = () if parameters is None else parameters
        _check_arguments(model, outputs, inputs, mesh)
        _check_initial(initial, time)
        _require_column_names([*outputs, *inputs, time, experiment])
        declared = {
            column: each if isinstance(each, Output) else Output(each)
            for column, each in outputs.items()
        }
        for column in declared:
            if column in (time, experiment) or column in inputs:
                raise DataError(
                    f"The column {column!r} is an output, and cannot have a second role."
                )
        sources = {c: Address.of(o.component, model, "an output") for c, o in declared.items()}
        inputs = {c: each if isinstance(each, Input) else Input(each) for c, each in inputs.items()}
        targets, doses = input_addresses(model, inputs, time)
        time_domain = time_set(model, sources, targets | doses, time)
        parameters, how = as_parameters(parameters), {c: each.how for c, each in inputs.items()}
        groups = list(dict.fromkeys(each.per for each in parameters if each.per is not None))
        noisy = {c: known_noise(c, i.sigma) for c, i in inputs.items() if i.sigma is not None}
        timed = None if time is None or time_domain is None else (time, time_domain)
        units = model_units(model, {**declared, **inputs}, sources | targets | doses, timed)
        measurements = read_measurements(
            data, declared, how, time, experiment, groups, noisy, units
        )
        measurements = replace(measurements, steady_start=initial == "steady")
        parameters, moving = split_bounds(model, parameters, targets.values())
        space = parameter_space(model, parameters, measurements.experiments, measurements.labels)
        _require_one_role(model, space.addresses, targets)
        for column in noisy:
            if targets[column].varies_over(model) is not None:
                require_constant(measurements, column)
        copy, adjusted = connected_copy(model), {column: targets[column] for column in noisy}
        sources |= adjusted
        if not space.names:
            spare = spare_variables(copy, sources, targets) if time is None else {}
            adjusted |= spare
            measurements = noting_spare(measurements, spare, bool(adjusted))
        self._spec = Specification(
            with_inequalities(copy, moving),
            with_priors(space, prior, measurements.observed),
            with_noise(measurements, noise_correlation, loss, space.apart or bool(adjusted)),
            tuple(sources.values()),
            tuple(targets.values()),
            time_domain,
            mesh or Mesh(),
            checked_options(solver_options),
            doses=tuple(doses.values()),
            adjusted=adjusted,
        )

    @classmethod
    @in_turn
    def from_parmest(
        cls,
        experiments: Any,
        *,
        parameters: Any = None,
        prior: Any = None,
        loss: str | Loss | None = None,
        solver_options: Mapping[str, str | int | float] | None = None,
    ) -> "Problem":
        """Return the problem of experiments that were written for parmest or Pyomo.DoE.

        Each model's suffixes are read: `experiment_outputs`, `unknown_parameters`,
        `measurement_error`, which is a standard deviation, and `experiment_inputs`, which are held.

        Parameters
        ----------
        experiments
            Objects with ``get_labeled_model()``, or labelled models. Those in a list are numbered
            from 0, and those in a mapping take its keys.
        parameters
            Names or `Parameter` objects, in place of `unknown_parameters`.
        prior, loss, solver_options
            As for any problem.
        """
        problem = cls.__new__(cls)
        options = checked_options(solver_options)
        problem._spec = parmest_specification(experiments, parameters, prior, loss, options)
        return problem

    @property
    def parameters(self) -> pd.DataFrame:
        """The parameters by name, with `start`, `lower`, `upper` and `log`."""
        space = self._spec.parameters
        columns = {"start": space.start, "lower": space.lower, "upper": space.upper}
        return pd.DataFrame(columns | {"log": space.log}, index=list(space.names))

    @property
    def data(self) -> pd.DataFrame:
        """The data as it was read: the columns that the problem uses, as numbers."""
        measurements = self._spec.measurements
        return measurements.as_table(measurements.observed)

    @property
    def notes(self) -> list[str]:
        """Whatever was interpreted or left out in reading the data. Every fit repeats these."""
        return list(self._spec.measurements.table.notes)

    def __repr__(self) -> str:
        measurements = self._spec.measurements
        return (
            f"<Problem: {len(self._spec.parameters.names)} parameters, "
            f"{len(measurements.rows)} measurements, {len(measurements.experiments)} experiments>"
        )


def specification(problem: Any) -> Specification:
    """Return what a problem holds, after checking that it is one."""
    if not isinstance(problem, Problem):
        raise OptionError(f"Expected a pyomo_ident.Problem, not {type(problem).__name__}.")
    return problem._spec


def checked_options(options: Any) -> dict[str, str | int | float]:
    """Return a copy of IPOPT's options, after checking their form."""
    if options is not None and not isinstance(options, Mapping):
        raise OptionError("solver_options must map IPOPT's option names to values.")
    for name, value in (options or {}).items():
        if not isinstance(name, str) or not (isinstance(value, str) or is_number(value)):
            raise OptionError(f"IPOPT's option {name!r} must be a number or a word, not {value!r}.")
    return dict(options or {})


def _check_arguments(model: Any, outputs: Any, inputs: Any, mesh: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"The model must be a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ModelError("The model is abstract. Pass the result of model.create_instance().")
    if model.parent_block() is not None:
        raise ModelError(f"{model.name} is a block inside a model. Pass the whole model.")
    if not isinstance(outputs, Mapping) or not outputs:
        raise OptionError("outputs must map at least one column to a component: {'A': model.ca}.")
    if not isinstance(inputs, Mapping):
        raise OptionError("inputs must map columns to components: {'T': model.T}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise OptionError(f"mesh must be a Mesh, such as Mesh(elements=40), not {mesh!r}.")


def _check_initial(initial: Any, time: str | None) -> None:
    if initial is not None:
        require_choice("initial", initial, ("steady",))
        if time is None:
            raise OptionError("initial='steady' is for a dynamic problem. Give time=..., too.")


def _require_column_names(names: list[Any]) -> None:
    for name in names:
        if not (name is None or isinstance(name, str) or is_number(name)):
            raise OptionError(
                f"{name!s:.60} stands where the name of one column of the data belongs, as in "
                "time='t' and outputs={'A': model.ca}."
            )


def _require_one_role(
    model: Any, parameters: tuple[Address, ...], inputs: Mapping[str, Address]
) -> None:
    roles = {id(address.find(model)): "a parameter" for address in parameters}
    for column, address in inputs.items():
        for member in address.members(model):
            if id(member) in roles:
                raise ModelError(
                    f"{member.name} is both {roles[id(member)]} and the input {column!r}. Keep one."
                )
            roles[id(member)] = f"the input {column!r}"
