"""A translated model as plain CasADi expressions, for work that needs more than its solution."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import is_discretised
from pyomo_ident.transcription.reading import require_known_components
from pyomo_ident.transcription.square_model import SquareModel
from pyomo_ident.transcription.stencil.dae import build_stencil
from pyomo_ident.transcription.stencil.elimination import eliminate
from pyomo_ident.transcription.stencil.stencil import Stencil
from pyomo_ident.transcription.stencil.tracing import Tracer
from pyomo_ident.transcription.time_domain import TimeDomain
from pyomo_ident.transcription.time_profiles import require_no_spikes

_MOST_ELIMINATED = 500  # In a larger model, substitution would fill the Jacobian.


class SteadyEquations(NamedTuple):
    """A square model as 0 = residuals(implicit, parameters, inputs).

    `kept` are the places of the implicit unknowns among `unknowns`, which has them all.
    """

    parameters: ca.SX
    inputs: ca.SX
    implicit: ca.SX
    kept: np.ndarray
    residuals: ca.SX
    unknowns: ca.SX
    outputs: ca.SX
    limits: ca.SX

    @classmethod
    def of(
        cls, square_model: SquareModel, parameter_count: int, input_count: int
    ) -> "SteadyEquations":
        parameters, inputs = ca.SX.sym("p", parameter_count), ca.SX.sym("u", input_count)
        symbols = unknowns = ca.SX.sym("w", square_model.size)
        residuals, outputs, limits = (
            square_model.templates[name].expression(ca.vertcat(parameters, symbols), inputs)
            for name in ("equations", "outputs", "limits")
        )
        kept = np.arange(square_model.size)
        if 0 < square_model.size <= _MOST_ELIMINATED:
            kept, residuals, unknowns = eliminate(residuals, symbols)
            outputs, limits = ca.substitute([outputs, limits], [symbols], [unknowns])
        implicit = ca.vertcat(ca.SX(0, 1), *(symbols[place] for place in kept))
        return cls(parameters, inputs, implicit, kept, residuals, unknowns, outputs, limits)


class DynamicEquations(NamedTuple):
    """A stencil as x' = slopes, 0 = residuals, with each input as one symbol for its value.

    `constants` are the statics and the parameters, and `begun` the inputs at the start. A mode is
    1 where its function among the `switches` is positive, or else that function's integer part.
    """

    states: ca.SX
    algebraics: ca.SX
    constants: ca.SX
    inputs: ca.SX
    begun: ca.SX
    regime: ca.SX
    modes: ca.SX
    time: ca.SX
    slopes: ca.SX
    residuals: ca.SX
    outputs: ca.SX
    limits: ca.SX
    switches: ca.SX
    wanted: ca.SX

    @classmethod
    def of(cls, stencil: Stencil, input_count: int) -> "DynamicEquations":
        width, data_count = (stencil.dynamics.value.function.numel_in(n) for n in (0, 1))
        nx, nz, count = stencil.state_count, stencil.algebraic_count, len(stencil.switch_names)
        sizes = {"x": nx, "z": nz, "c": width - nx - nz, "u": input_count, "u0": input_count}
        sizes |= {"regime": 1, "mode": count, "t": 1}
        symbols = [ca.SX.sym(name, size) for name, size in sizes.items()]
        courses = ca.SX.zeros(data_count - 2 * input_count - count - 2)
        arguments = ca.vertcat(*symbols[:3]), ca.vertcat(*symbols[3:5], courses, *symbols[5:])
        dynamics, outputs, limits, switches = (
            ca.SX(kernel.value.function(*arguments))
            for kernel in (stencil.dynamics, stencil.all_outputs, stencil.limits, stencil.switches)
        )
        slopes, residuals = ca.vertsplit(dynamics, [0, nx, nx + nz])
        functions, wanted = ca.vertsplit(switches, [0, count, 2 * count])
        return cls._make([*symbols, slopes, residuals, outputs, limits, functions, wanted])


def stencil_until(spec: Specification, end: float) -> Stencil:
    """Return a dynamic model as one DAE up to a time, even if the user has discretised it.

    Raises
    ------
    NotAStencilError, DegreesOfFreedomError
        If it is no initial-value problem of index at most 1.
    """
    assert spec.time is not None
    if (known := spec.cache.get("stencils", {}).get(end)) is not None:
        return known
    require_known_components(spec.model)
    if not is_discretised(spec.time.find(spec.model)):
        require_no_spikes(TimeDomain(spec.model, spec))
    tracer = Tracer(spec)
    return build_stencil(spec, tracer, max(end, tracer.start))
