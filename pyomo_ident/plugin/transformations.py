"""Pyomo transformations that make a fit, or the choice of a subset, part of a model."""

from typing import Any

import numpy as np
from pyomo.core import Transformation
from pyomo.core.base.block import BlockData

from pyomo_ident.errors import ModelError, OptionError, listing
from pyomo_ident.estimation.fit import Fit, fit_of
from pyomo_ident.plugin.params_to_vars import params_to_vars
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.components import Address, require_settable
from pyomo_ident.problem.parameters import as_list
from pyomo_ident.problem.problem import Problem, specification


class WriteEstimates(Transformation):
    """Gives every parameter of a fit its value, for simulation or optimisation.

    Keywords
    --------
    fit
        The result of `estimate` or `identify`.
    experiment
        Whose values to take, of parameters that have one for each experiment.
    fix
        Whether to fix the parameters that are Vars. By default it does.
    """

    def _apply_to(
        self, model: BlockData, *, fit: Any = None, experiment: Any = None, fix: bool = True
    ) -> None:
        fit = fit_of(fit)
        fit.apply(model, experiment=experiment)
        for address in specification(fit.problem).parameters.addresses if fix else ():
            if (member := address.find(model)).is_variable_type():
                member.fix()

    def _create_using(self, model: BlockData, **keywords: Any) -> BlockData:
        copy = private_copy(model)
        self._apply_to(copy, **keywords)
        return copy


class FreeSubset(Transformation):
    """Leaves just the chosen parameters free. A mutable Param among them becomes a Var.

    Keywords
    --------
    subset
        Names or components; or the result of `select`, `identify` or `estimate`.
    parameters
        All the candidates: names, components or a `Problem`. A fit knows its own.
    """

    def _apply_to(self, model: BlockData, *, subset: Any = None, parameters: Any = None) -> None:
        _free(model, *_choice(model, subset, parameters))

    def _create_using(
        self, model: BlockData, *, subset: Any = None, parameters: Any = None
    ) -> BlockData:
        copy = private_copy(model)
        _free(copy, *_choice(model, subset, parameters))
        return copy


def _choice(model: BlockData, subset: Any, parameters: Any) -> tuple[list[Address], list[Address]]:
    """Return the chosen parameters and all of them, after checking that the model has them."""
    if isinstance(fit := getattr(subset, "fit", subset), Fit):
        subset, parameters = fit.estimated, fit.problem if parameters is None else parameters
    subset = subset.subset if isinstance(getattr(subset, "subset", None), list | tuple) else subset
    if subset is None or parameters is None:
        raise OptionError(
            "Give subset=, the parameters to free, and parameters=, all the candidates. A fit as "
            "the subset stands for both."
        )
    if isinstance(parameters, Problem):
        space = specification(parameters).parameters
        parameters = [address.uid for address in space.addresses]
        chosen = np.isin(space.slots, space.positions(subset)).any(axis=0)
        subset = [parameters[number] for number in np.flatnonzero(chosen)]
    free, every = _addresses(model, subset), _addresses(model, parameters)
    if strangers := [address for address in free if address not in every]:
        raise OptionError(f"The subset has {listing(strangers)}, which parameters= does not list.")
    return free, every


def _addresses(model: BlockData, references: Any) -> list[Address]:
    found = []
    for reference in as_list(references):
        address = Address.of(reference, model, "a parameter")
        require_settable(address, model, "a parameter")
        found += [Address.of(member, model, "a parameter") for member in address.members(model)]
    return found


def _free(model: BlockData, chosen: list[Address], every: list[Address]) -> None:
    rest = [address for address in every if address not in chosen]
    if unset := [address for address in rest if address.find(model)(exception=False) is None]:
        raise ModelError(f"{listing(unset)} cannot be fixed without a value. Give it one.")
    members = [address.find(model) for address in chosen]
    params_to_vars(model, [m.parent_component() for m in members if not m.is_variable_type()])
    for address in every:
        if (member := address.find(model)).is_variable_type():
            member.fixed = address not in chosen
