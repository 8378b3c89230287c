"""Adaptive integration of the stencil with CVODES or IDAS, for whole populations at once."""

from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ident_solvers.mapped import SparseFunction, Term
from pyomo_ident.transcription.sheet import LimitNames
from pyomo_ident.transcription.solving import solve_many, solve_patiently, solve_quickly
from pyomo_ident.transcription.stencil.collocation import Collocation
from pyomo_ident.transcription.stencil.dae import Stencil
from pyomo_ident.transcription.system import System, Unknowns

_MOST_SOLVERS = 64
_ABSOLUTE_SHARE = 1e-3  # The absolute tolerance, in units of the relative one times the scale.


class Integrator:
    """Fills in a collocation's unknowns by integration. Time and states are scaled to about 1."""

    def __init__(self, stencil: Stencil) -> None:
        self._stencil = stencil
        self._solvers: dict[tuple[bytes, float], ca.Function] = {}
        self._derivatives: dict[str, ca.Function] = {}
        nx, size = stencil.state_count, stencil.state_count + stencil.algebraic_count
        function = stencil.dynamics.value.function
        scaled, scale = ca.SX.sym("scaled", size), ca.SX.sym("scale", size)
        constants = ca.SX.sym("constants", function.numel_in(0) - size)
        data = ca.SX.sym("data", function.numel_in(1) - 1)
        share, start, duration = ca.vertsplit(ca.SX.sym("time", 3))
        value = function(
            ca.vertcat(scaled * scale, constants), ca.vertcat(data, start + share * duration)
        )
        (x, z), (f, g) = (ca.vertsplit(each, [0, nx, size]) for each in (scaled, value))
        self._dae = ca.Function(
            "dae",
            [share, x, z, ca.vertcat(scale, constants, data, start, duration), ca.SX(0, 1)],
            [duration * f / scale[:nx], g, ca.SX(0, 1), ca.SX(0, 1)],
            ca.dyn_in(),
            ca.dyn_out(),
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}, "_derivatives": {}}

    def __call__(self, layout: Collocation, population: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the unknowns for each row of parameter values, with NaN from where one fails."""
        plan, count = layout.plan, population.shape[1]
        v = np.full((len(population), count + layout.size), np.nan)
        v[:, :count] = population
        v[:, layout.initial_columns.ravel()] = self._initial(layout, population)
        nx = self._stencil.state_count
        algebraics = np.tile(self._stencil.algebraics[0], (len(v), len(plan.slots), 1))
        for stops, nodes in _rounds(layout):
            experiments = plan.schedule.experiments[stops]
            if algebraics.size:
                consistent = self._consistent(layout, v, stops, algebraics[:, experiments])
                v[:, layout.stop_columns[stops, nx:]] = consistent
            for grid, members in _by_grid(layout, stops, nodes).items():
                columns = layout.node_columns[np.array([nodes[i] for i in members])]
                ends = layout.node_times[[nodes[i][-1] for i in members]]
                v[:, columns] = self._segments(layout, v, stops[members], ends, grid, tolerance)
                algebraics[:, experiments[members]] = v[:, columns[:, -1, nx:]]
        return v[:, count:]

    @staticmethod
    def _initial(layout: Collocation, population: np.ndarray) -> np.ndarray:
        initial = layout.plan.initial
        if len(population) == 1:
            found, solved = solve_patiently(initial, population[0])
            return np.where(solved, found, np.nan)
        guesses = np.array([initial.first_guess(values) for values in population])
        return solve_many(initial, population, guesses)

    def _consistent(
        self, layout: Collocation, v: np.ndarray, stops: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """Solve g = 0 for z at some stops, where IDAS would need a closer guess."""
        stencil, (columns, data) = self._stencil, layout.at_stops(stops)
        nx, nz = stencil.state_count, stencil.algebraic_count
        known = v[:, columns].reshape(-1, columns.shape[1])
        places = np.arange(known.size).reshape(known.shape)
        rows = np.arange(guess.size).reshape(-1, nz)
        places[:, nx : nx + nz] = known.size + rows
        term = Term(stencil.algebra, places, np.tile(data, (len(v), 1)), rows)
        equations = SparseFunction((rows.size, known.size + rows.size), [term])
        (blocks, families), (_, lower, upper) = np.divmod(rows.ravel(), nz), stencil.algebraics
        unknowns = Unknowns(blocks, families, lower[families], upper[families])
        pick = sparse.csr_array((0, rows.size))
        system = System(equations, equations, pick, equations, LimitNames([]), unknowns)
        found, solved = solve_quickly(system, known.ravel(), guess.ravel())
        if not solved.all():  # The Jacobian may be singular just at the guess.
            start = np.where(solved, found, guess.ravel() + 0.1 * unknowns.scale(guess.ravel()))
            found, solved = solve_quickly(system, known.ravel(), start)
        return np.where(solved, found, np.nan).reshape(guess.shape)

    def _segments(
        self,
        layout: Collocation,
        v: np.ndarray,
        stops: np.ndarray,
        ends: np.ndarray,
        grid: bytes,
        tolerance: float,
    ) -> np.ndarray:
        """Integrate from some stops over one grid, for every member of the population."""
        plan, size = layout.plan, layout.node_columns.shape[1]
        known = v[:, layout.at_stops(stops)[0]].reshape(len(v) * len(stops), -1)
        times = plan.schedule.times[stops]
        data = np.column_stack([plan.data_after[stops], times, ends - times])
        starts, rest = known[:, :size], np.hstack([known[:, size:], np.tile(data, (len(v), 1))])

        solver, scale = self._solver(grid, tolerance), _first_scale(starts)
        paths = self._paths(solver, starts, scale, rest)
        largest = np.maximum(np.abs(paths).max(axis=1), np.abs(starts))
        too_small = (largest > 0) & (largest < 1e-2 * scale)
        if len(again := np.flatnonzero(too_small.any(axis=1))):
            scale = np.where(too_small, np.maximum(largest, 1e-9 * scale), scale)
            better = self._paths(solver, starts[again], scale[again], rest[again])
            paths[again] = np.where(np.isnan(better), paths[again], better)
        return paths.reshape(len(v), len(stops), -1, size)

    def _paths(
        self, solver: ca.Function, starts: np.ndarray, scale: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """Return (x, z) on the grid for each start, in one compiled call unless some fail."""
        paths = np.full((len(starts), solver.size2_out("xf"), starts.shape[1]), np.nan)
        nx, scaled = self._stencil.state_count, starts / scale
        settings = np.hstack([scale, rest])

        def run(members: np.ndarray) -> bool:
            mapped = solver.map(len(members)) if len(members) > 1 else solver
            first = scaled[members].T
            try:
                with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                    found = mapped(x0=first[:nx], z0=first[nx:], p=settings[members].T)
            except RuntimeError:
                return False
            both = ca.vertcat(found["xf"], found["zf"]).full().T
            paths[members] = both.reshape(len(members), -1, starts.shape[1]) * scale[members, None]
            return True

        usable = np.flatnonzero(np.isfinite(starts).all(axis=1) & np.isfinite(rest).all(axis=1))
        for first in range(0, len(usable), 32):  # A failure loses the whole call.
            batch = usable[first : first + 32]
            if not run(batch) and len(batch) > 1:
                for member in batch:
                    run(member[None])
        return paths

    def _solver(self, grid: bytes, tolerance: float) -> ca.Function:
        solver = self._solvers.get((grid, tolerance))
        if solver is None:
            options = {
                "reltol": tolerance,
                "abstol": _ABSOLUTE_SHARE * tolerance,
                "max_num_steps": 20_000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                "cache": self._derivatives,
            }
            name = "idas" if self._stencil.algebraic_count else "cvodes"
            solver = ca.integrator(name, name, self._dae, 0.0, np.frombuffer(grid), options)
            self._derivatives = solver.cache()
            if len(self._solvers) >= _MOST_SOLVERS:
                self._solvers = {}
            self._solvers[grid, tolerance] = solver
        return solver


def _first_scale(starts: np.ndarray) -> np.ndarray:
    """Guess each state's size on the low side: its start, or less than the others' if that is 0."""
    sizes = np.abs(np.nan_to_num(starts))
    nonzero = sizes > 1e-14 * sizes.max(axis=1, keepdims=True)
    smallest = np.where(nonzero, sizes, 1.0).min(axis=1, keepdims=True)
    return np.where(nonzero, sizes, 1e-2 * smallest)


def _rounds(layout: Collocation) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield every experiment's first smooth segment, then their second, and so on.

    A segment is given by the stop that opens it and by its nodes, of which it may have none.
    """
    openings = layout.openings
    edges = np.append(np.searchsorted(layout.node_stops, openings), len(layout.node_stops))
    experiments = layout.plan.schedule.experiments[openings]
    ordinals = np.arange(len(openings)) - np.searchsorted(experiments, experiments)
    for ordinal in range(ordinals.max() + 1):
        members = np.flatnonzero(ordinals == ordinal)
        yield openings[members], [np.arange(edges[i], edges[i + 1]) for i in members]


def _by_grid(
    layout: Collocation, stops: np.ndarray, nodes: list[np.ndarray]
) -> dict[bytes, list[int]]:
    """Group segments by their nodes' times on the unit interval, so that they share a solver."""
    groups: dict[bytes, list[int]] = {}
    for number, (stop, own) in enumerate(zip(stops, nodes, strict=True)):
        if len(own):
            elapsed = layout.node_times[own] - layout.plan.schedule.times[stop]
            groups.setdefault((elapsed / elapsed[-1]).round(14).tobytes(), []).append(number)
    return groups
