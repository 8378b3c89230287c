"""The model at one time, as the kernels that the sweep, its check and IPOPT all use."""

from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from ident_solvers.mapped import Kernel
from ident_solvers.sweep.dae import Dae, Switches
from pyomo_ident.transcription.square_model import SquareModel


@dataclass(frozen=True, eq=False)
class Stencil:
    """The DAE x' = f, 0 = g with its outputs, limits and switches.

    Every kernel takes the variables (x, z, statics, parameters) and the data (inputs, inputs at
    the start, courses, regime, modes, time). Statics are what `initial` determines for a whole
    experiment. Each `interpolated` input has a course: the origin of its polynomial in time, and
    the coefficients of the first three powers, which add to the input.

    Attributes
    ----------
    dynamics
        The kernel of (f, g).
    switches
        The kernel of each switch's function, and then of the mode that each asks for.
    initial
        Its first unknowns are x at the start, and then the statics.
    initial_formulas
        Its unknowns as a kernel in (parameters, inputs and inputs again), if it is explicit.
    cycle_guess
        If `initial` depends on x at the end of the model's time, a guess of that x, which it takes
        as further parameters.
    algebraics
        The guess, lower bound and upper bound of z, one a row.
    measured_states, dosed_states
        For each output and for each dose, the state that it is, or -1.
    span
        The length of the model's own set of times.
    regimes
        The regime before the first of `breaks`, at it, after it, at the second, and so on.
    """

    dynamics: Kernel
    equation_names: list[str]
    all_outputs: Kernel
    output_names: list[str]
    limits: Kernel
    limit_names: list[str]
    switches: Kernel
    switch_names: list[str]
    switch_jumps: np.ndarray
    switch_counts: np.ndarray
    initial: SquareModel
    initial_formulas: Kernel | None
    cycle_guess: np.ndarray | None
    state_count: int
    static_count: int
    algebraics: np.ndarray
    measured_states: list[int]
    dosed_states: list[int]
    start: float
    span: float
    timed_inputs: list[int]
    interpolated: list[int]
    used_inputs: set[int]
    breaks: np.ndarray
    regimes: np.ndarray
    notes: list[str]
    _daes: dict[int, Dae] = field(default_factory=dict, init=False, repr=False)

    @property
    def algebraic_count(self) -> int:
        return self.algebraics.shape[1]

    @property
    def size(self) -> int:
        return self.state_count + self.algebraic_count

    @property
    def output_count(self) -> int:
        return len(self.output_names)

    @property
    def forever(self) -> float:
        """The time that an output's formula sees at the final steady state."""
        return self.start + 1e9 * self.span

    def dae(self, points: int) -> Dae:
        """Return the equations for the sweep."""
        if points not in self._daes:
            variables, data, value = self.dynamics.symbols()
            size, count = self.state_count + self.algebraic_count, len(self.switch_names)
            y, constants = ca.vertsplit(variables, [0, size, variables.numel()])
            last = data.numel() - 1
            given, modes, time = ca.vertsplit(data, [0, last - count, last, last + 1])
            both = ca.vertsplit(
                self.switches.value.function(variables, data), [0, count, 2 * count]
            )
            switches = Switches(modes, both[0], both[1], self.switch_jumps, self.switch_counts)
            self._daes[points] = Dae(
                y, constants, given, time, value, switches, self.algebraics[1:], points
            )
        return self._daes[points]

    @cached_property
    def outputs(self) -> list[Kernel]:
        """Each output alone, so that one may be undefined where it is not measured."""
        variables, data, value = self.all_outputs.symbols()
        return [Kernel(variables, data, each) for each in ca.vertsplit(value)]

    @cached_property
    def algebra(self) -> Kernel:
        """The kernel of g."""
        variables, data, value = self.dynamics.symbols()
        return Kernel(variables, data, ca.vertsplit(value, [0, self.state_count, value.numel()])[1])

    @cached_property
    def moving_dynamics(self) -> Kernel:
        """The kernel of (h f, g) in an element whose ends depend on two further variables a, b.

        In the place of time, its data end with six numbers k, which give h = k2 - k3 a + k4 b and
        time = k0 + k1 a + k5 h.
        """
        variables, data = self.dynamics.value.function.sx_in()
        ends, k = ca.SX.sym("ends", 2), ca.SX.sym("k", 6)
        length = k[2] - k[3] * ends[0] + k[4] * ends[1]
        time = k[0] + k[1] * ends[0] + k[5] * length
        value = self.dynamics.value.function(variables, ca.vertcat(data[:-1], time))
        f, g = ca.vertsplit(value, [0, self.state_count, value.numel()])
        return Kernel(
            ca.vertcat(variables, ends), ca.vertcat(data[:-1], k), ca.vertcat(length * f, g)
        )

    @cached_property
    def crossings(self) -> list[Kernel]:
        """For each switch, its function less k2 at time k0 + k1 a, in the same manner."""
        variables, data = self.switches.value.function.sx_in()
        moment, k = ca.SX.sym("moment"), ca.SX.sym("k", 3)
        value = self.switches.value.function(variables, ca.vertcat(data[:-1], k[0] + k[1] * moment))
        arguments = ca.vertcat(variables, moment), ca.vertcat(data[:-1], k)
        return [Kernel(*arguments, value[n] - k[2]) for n in range(len(self.switch_names))]
