"""A model's equations, in the forms that the Taylor expansion takes."""

from functools import cached_property

import casadi as ca
import numpy as np

from ident_solvers.taylor.expansion import Dae
from ident_solvers.taylor.graph import relaxed, unguarded
from pyomo_ident.transcription.solving import solve_patiently
from pyomo_ident.transcription.square_model import Copies, SquareModel, assemble
from pyomo_ident.transcription.stencil.stencil import Stencil
from pyomo_ident.transcription.symbolic import DynamicEquations, SteadyEquations

_NONE = ca.SX(0, 1)


class Algebra:
    """A steady model, or the equations for the start of a dynamic one.

    Its results are the outputs, or else the first `wanted` unknowns.
    """

    def __init__(
        self,
        square_model: SquareModel,
        parameter_count: int,
        input_count: int,
        wanted: int | None = None,
    ) -> None:
        own = SteadyEquations.of(square_model, parameter_count, input_count)
        results = own.outputs if wanted is None else own.unknowns[:wanted, 0]
        self._square_model, self._kept = square_model, own.kept
        self._guesses: dict[bytes, np.ndarray] = {}
        known = {each.element_hash() for each in own.parameters.nonzeros()}
        self.is_parameter = np.array([r.element_hash() in known for r in ca.vertsplit(results)])
        unbounded = np.outer([-np.inf, np.inf], np.ones(len(own.kept)))
        results = ca.vertcat(own.residuals, results)
        self.dae = Dae(_NONE, own.implicit, own.parameters, own.inputs, results, unbounded)

    def guess(self, values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the implicit unknowns in double precision, from the usual solver."""
        key = values.tobytes() + inputs.tobytes()
        if len(self._kept) and key not in self._guesses:
            copies = Copies(self._square_model, np.arange(len(values))[None], inputs[None])
            found, _ = solve_patiently(assemble([copies], len(values)), values)
            self._guesses[key] = np.nan_to_num(found[self._kept], nan=1.0, posinf=1.0, neginf=1.0)
        return self._guesses.get(key, np.empty(0))


class Dynamics:
    """A dynamic model. Its data are (inputs, inputs at the start, regime, time)."""

    def __init__(self, stencil: Stencil, input_count: int) -> None:
        self.stencil, self._own = stencil, DynamicEquations.of(stencil, input_count)
        own, self._bounds = self._own, stencil.algebraics[1:]
        self._data = ca.vertcat(own.inputs, own.begun, own.regime, own.time)
        symbols = ca.vertcat(own.states, own.algebraics, own.constants, self._data, own.modes)
        results = ca.vertcat(own.slopes, own.residuals, own.outputs, own.switches)
        results = unguarded(results, symbols, own.time)
        last = results.numel()
        self._results, self._switches = ca.vertsplit(results, [0, last - own.modes.numel(), last])

    def _dae(self, results: ca.SX, *signals: ca.SX) -> Dae:
        own, data = self._own, ca.vertcat(self._data, *signals)
        return Dae(own.states, own.algebraics, own.constants, data, results, self._bounds)

    @cached_property
    def _literal(self) -> ca.SX:
        modes, functions = self._own.modes, ca.vertsplit(self._switches)
        if not modes.numel():
            return self._results
        pairs = zip(functions, self.stencil.switch_counts, strict=True)
        words = ca.vertcat(*(ca.floor(each) if counts else each >= 0 for each, counts in pairs))
        while ca.depends_on(words, modes):
            words = ca.substitute(words, modes, words)
        return ca.substitute(self._results, modes, words)

    @cached_property
    def dae(self) -> Dae:
        return self._dae(self._literal)

    @cached_property
    def relaxed(self) -> Dae:
        """The DAE with free signals in the place of its switches and doses.

        Its further data are a factor and a rate for each dose, and then the switches' signals. Its
        further outputs are the functions at whose zeros it jumps.
        """
        own, stencil = self._own, self.stencil
        jumps = [self._switches[place] for place in np.flatnonzero(stencil.switch_jumps)]
        results = ca.vertcat(self._results, *jumps)
        doses = ca.SX.sym("dose", 2, len(stencil.dosed_states))
        constant = ca.vertcat(own.constants, own.begun)
        varying = ca.vertcat(own.states, own.algebraics, own.inputs, own.time)
        results, signals, thresholds = relaxed(results, constant, varying, own.modes, own.regime)
        for number, state in enumerate(stencil.dosed_states):
            if state >= 0:
                results[state] += doses[0, number] * own.states[state] + doses[1, number]
        return self._dae(ca.vertcat(results, thresholds), ca.vec(doses), signals)

    @cached_property
    def implicit_euler(self) -> Dae:
        """One step from x0 as a steady model in (x0, constants), with 1 / length as a last datum.

        An endless step ends in the steady state that has the conserved totals of x0.
        """
        own, nx = self._own, self.stencil.state_count
        start, rate = ca.SX.sym("start", nx), ca.SX.sym("rate")
        variables = ca.vertcat(own.states, own.algebraics)
        results = ca.vertcat(self._literal[: variables.numel()], own.states)
        results[:nx] -= rate * (own.states - start)
        bounds = np.hstack([np.outer([-np.inf, np.inf], np.ones(nx)), self._bounds])
        constants, data = ca.vertcat(start, own.constants), ca.vertcat(self._data, rate)
        return Dae(_NONE, variables, constants, data, results, bounds)
