"""A feasible start for an optimisation: the model simulated at its decisions' present values."""

from dataclasses import replace

import numpy as np
from pyomo.core import ComponentUID

from pyomo_ident.optimization.design import Design
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.parmest import time_of
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.discretisation import Translator
from pyomo_ident.transcription.reading import guess_of
from pyomo_ident.transcription.sheet import Copies, assemble
from pyomo_ident.transcription.solving import solve_patiently
from pyomo_ident.transcription.structure import DegreesOfFreedomError


def simulated_start(spec: Specification, design: Design) -> np.ndarray | None:
    """Return every variable, or None if the decisions do not determine the others."""
    variables, clock = design.components.variables, time_of(design.model)
    decisions = [variables[place] for place in design.decisions]
    if len(decisions) == len(variables):
        return None
    time = None if clock is None else Address(ComponentUID(clock))
    constants = replace(spec.parameters, addresses=())
    plain = replace(spec, model=design.model, parameters=constants, inputs=(), time=time)
    for decision in decisions:
        decision.fix(guess_of(decision), skip_validation=True)
    try:
        sheet = Translator(plain, None, 0, {}).translate_members(variables).sheet
    except DegreesOfFreedomError:
        return None
    finally:
        for decision in decisions:
            decision.unfix()
    assembly = assemble([Copies(sheet, np.empty((1, 0), int), np.empty((1, 0)))], 0)
    unknowns, solved = solve_patiently(assembly, np.empty(0))
    return assembly.system.predictions(unknowns) if solved.all() else None
