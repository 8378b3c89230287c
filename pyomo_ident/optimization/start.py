"""What an optimisation starts from: a simulation at the decisions' values, and sizes."""

from dataclasses import replace

import numpy as np
from pyomo.core import ComponentUID

from ident_solvers.newton import block_maxima
from pyomo_ident.optimization.decision_model import DecisionModel
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.parmest import time_of
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.reading import guess_of
from pyomo_ident.transcription.solving import solve_patiently
from pyomo_ident.transcription.square_model import Copies, assemble
from pyomo_ident.transcription.structure import DegreesOfFreedomError
from pyomo_ident.transcription.time_domain import TimeDomain

_ZERO, _ZERO_AT_BOUND = 1e-9, 1e-6  # Of a variable's typical size. A barrier stops short of zero.


def _as_it_stands(spec: Specification, decision_model: DecisionModel) -> Specification:
    time_domain = time_of(decision_model.model)
    time = None if time_domain is None else Address(ComponentUID(time_domain))
    constants = replace(spec.parameters, addresses=())
    return replace(spec, model=decision_model.model, parameters=constants, inputs=(), time=time)


def variable_sizes(spec: Specification, decision_model: DecisionModel, x: np.ndarray) -> np.ndarray:
    """Return each variable's largest value over time.

    Where that is zero it is its component's largest, or else what its scaling factor implies.
    """
    variables = decision_model.components.variables
    time_domain = TimeDomain(decision_model.model, _as_it_stands(spec, decision_model))
    zero = np.where(np.equal(decision_model.program.bounds, 0).any(axis=0), _ZERO_AT_BOUND, _ZERO)
    sizes = 1 / decision_model.components.scales(from_suffixes=True).variables
    families = [time_domain.locate(variable)[0] for variable in variables]
    for keys in ([family[:2] for family in families], families):
        numbers: dict[object, int] = {}
        groups = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        largest = block_maxima(x, groups)[groups]
        sizes = np.where(largest > zero * sizes, largest, sizes)
    return sizes


def simulated_start(spec: Specification, decision_model: DecisionModel) -> np.ndarray | None:
    """Return every variable, or None if the decisions do not determine the others."""
    variables, plain = decision_model.components.variables, _as_it_stands(spec, decision_model)
    decisions = [variables[place] for place in decision_model.decisions]
    if len(decisions) == len(variables):
        return None
    for decision in decisions:
        decision.fix(guess_of(decision), skip_validation=True)
    try:
        square_model = Translator(plain, None, {}, {}).translate_members(variables).square_model
    except DegreesOfFreedomError:
        return None
    finally:
        for decision in decisions:
            decision.unfix()
    assembly = assemble([Copies(square_model, np.empty((1, 0), int), np.empty((1, 0)))], 0)
    unknowns, solved = solve_patiently(assembly, np.empty(0))
    return assembly.system.predictions(unknowns) if solved.all() else None
