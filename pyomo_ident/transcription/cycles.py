"""A cyclic steady state: one DAE, whose states at the start are formulas of those at the end.

That is no initial-value problem, so the general route solves it. But its equations need not be
built by Pyomo at every point of every mesh: they are the stencil's, with the cycle closed.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.general.grids import Halvings
from pyomo_ident.transcription.general.route import GeneralRoute
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.square_model import Assembly
from pyomo_ident.transcription.stencil.collocation import Collocation
from pyomo_ident.transcription.stencil.experiments import Experiments
from pyomo_ident.transcription.stencil.stencil import Stencil


def cyclic_route(spec: Specification, stencil: Stencil) -> Route:
    """Return the general route on a stencil that has a `cycle_guess`, and no switches."""
    experiments = Experiments(spec, stencil)
    names = [f"experiment {label}" for label in spec.measurements.experiments]
    notes = [*stencil.notes, *experiments.breakpoints.notes]
    return GeneralRoute(spec, _Layout(experiments), names, directions=("time",), notes=notes)


@dataclass(frozen=True, eq=False)
class _CyclicAssembly(Assembly):
    """Its guess is that nothing changes after the start, which follows from the guessed end."""

    experiments: Experiments
    element_counts: np.ndarray

    def first_guess(self, values: np.ndarray) -> np.ndarray:
        own = self.experiments
        assert own.stencil.cycle_guess is not None
        initial = own.start.unknowns(np.append(values, own.stencil.cycle_guess)[None])
        starts = own.problems(values[None], initial).starts
        return np.append(initial, np.repeat(starts, own.points * self.element_counts, axis=0))


@dataclass(frozen=True)
class _Layout:
    experiments: Experiments

    def __call__(self, halvings: Halvings) -> Assembly:
        own, stencil = self.experiments, self.experiments.stencil
        mesh = own.even_mesh(parts=2**halvings.time)
        count, first = len(mesh.ends), len(own.slots) * stencil.initial.size
        layout = Collocation(own, mesh, np.empty((count, 0)), np.zeros(count))
        system = replace(layout.system, unknowns=replace(layout.unknowns, banded=False))
        elements = np.arange(count) - mesh.edges[mesh.problems]
        unnamed = copy(stencil.initial)
        unnamed.equation_names = []
        return _CyclicAssembly(
            system=system,
            guess=system.equations,
            times=np.append(np.full(first, stencil.start), layout.stage_times.repeat(stencil.size)),
            stages=np.append(np.zeros(first, int), elements.repeat(own.points * stencil.size)),
            used_inputs=stencil.used_inputs,
            places=np.empty((layout.size, 0)),
            square_models=[unnamed] * len(own.slots),
            experiments=own,
            element_counts=np.diff(mesh.edges),
        )
