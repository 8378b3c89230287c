"""Initial states that the model leaves open: a start written as x' = 0, or one not given at all."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr.visitor import identify_variables

from pyomo_ident.errors import ModelError, listing
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.domains import open_domains
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.reading import guess_of
from pyomo_ident.transcription.solving import perturbed
from pyomo_ident.transcription.square_model import Copies, assemble
from pyomo_ident.transcription.structure import DegreesOfFreedomError
from pyomo_ident.transcription.time_domain import TimeDomain

_MOST_UNKNOWNS = 500  # Of the start, for which a dense decomposition takes no time.
_SINGULAR = 1e-13  # A conserved total leaves round-off, and stiffness alone leaves more.


def _open_states(time_domain: TimeDomain) -> Iterator[tuple[Any, Any]]:
    """Yield each state that has no given value at the start, with its derivative there."""
    start = time_domain.time.first()
    for base, derivative in time_domain.derivatives():
        for index, state in base._data.items():
            family, time = time_domain.located(base, index)
            is_declared = id(state) in time_domain.quantities.roles or family in time_domain.inputs
            if time == start and not (state.fixed or is_declared) and index in derivative._data:
                yield state, derivative[index]


def _held_slopes(time_domain: TimeDomain) -> dict[int, Any]:
    """Return by id the derivatives that an equation of their own sets, each with that equation."""
    held: dict[int, Any] = {}
    for equation in time_domain.model.component_data_objects(Constraint, active=True):
        if equation.equality and time_domain.locate(equation)[1] is None:
            members = list(identify_variables(equation.expr, include_fixed=False))
            held |= {id(each): equation for each in members if len(members) == 1}
    return held


def require_regular_start(spec: Specification) -> None:
    """Refuse a start that is written as x' = 0 if a conserved total leaves it undetermined."""
    time_domain = TimeDomain(spec.model, spec)
    if not (found := list(_open_states(time_domain))):
        return
    held, has_space = (
        _held_slopes(time_domain),
        any(d is not time_domain.time for d in open_domains(spec.model)),
    )
    if has_space or not any(slope.fixed or id(slope) in held for _, slope in found):
        return
    is_open = any(domain is time_domain.time for domain in open_domains(spec.model))
    try:
        translator = Translator(
            spec, np.array(list(time_domain.time), float) if is_open else None, {}, {}
        )
        states = [state for state, _ in _open_states(translator.time_domain)]
        formulas = translator.formulas(states, -np.inf)
    except ModelError:  # The route says what is wrong.
        return
    if len(formulas.unknowns) > _MOST_UNKNOWNS:
        return
    square_model, inputs = translator.translation(formulas)
    cells, values = spec.measurements.table.frame, spec.parameters.start
    given = [[cells[spec.measurements.inputs[number]].abs().max() for number, _ in inputs]]
    copies = Copies(square_model, spec.parameters.slots[:1], np.nan_to_num(np.array(given, float)))
    assembly = assemble([copies], len(values))
    # At no special point, only a conservation law makes the equations dependent.
    point = perturbed(assembly.system.unknowns, assembly.first_guess(values))
    matrix = assembly.system.at(np.where(values, values, 0.1)).jacobian(point).toarray()
    if not (np.isfinite(matrix).all() and matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return
    for axis in (1, 0) * 3:
        matrix /= np.abs(matrix).max(axis=axis, keepdims=True)
    _, sizes, directions = np.linalg.svd(matrix)
    if sizes[-1] < _SINGULAR * sizes[0]:
        loose = np.abs(directions[-1, : len(states)]) > 1e-6
        names = [state.name for state, is_loose in zip(states, loose, strict=True) if is_loose]
        raise DegreesOfFreedomError(
            f"The steady start is singular: its equations do not determine {listing(names)}, since "
            "a total of them is conserved. Give the states values that have the right total, and "
            "let the model settle from there with Problem(..., initial='steady')."
        )


def with_initial_values(spec: Specification) -> Specification:
    """Return the problem with each open state started from its value, instead of from x' = 0."""
    time_domain = TimeDomain(private_copy(spec.model), spec)
    held = _held_slopes(time_domain)
    for state, slope in list(_open_states(time_domain)):
        state.fix(guess_of(state))
        slope.unfix()
        if id(slope) in held:
            held[id(slope)].deactivate()
    other = replace(spec, model=time_domain.model)
    other.cache["stencils"] = spec.cache.setdefault("stencils", {})
    return other
