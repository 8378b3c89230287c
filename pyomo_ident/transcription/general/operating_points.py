"""Steady states at many operating points: one is solved from scratch, and the others from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core import Var, value
from scipy.spatial import KDTree

from ident_solvers import deadline
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.specification import Specification
from pyomo_ident.progress import Bar, progress_bar
from pyomo_ident.transcription.continuation import follow
from pyomo_ident.transcription.domains import open_domains
from pyomo_ident.transcription.general.initialisers import initialising, units_of
from pyomo_ident.transcription.sheet import Assembly, Copies, assemble
from pyomo_ident.transcription.solving import (
    first_solution,
    improved,
    in_block_triangular_order,
    no_solution,
    solve_quickly,
    violations,
    within_bounds,
)
from pyomo_ident.transcription.system import State, System
from pyomo_ident.transcription.timeline import Timeline

_SOLVED = 1e-4  # The violation up to which the model's own values count as a solution.
_NEARLY_ALL = 0.9  # The share of equations that must meet it: a solver leaves traces inexact.


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """The copies of a steady model, and how to solve them.

    A row of `settings` holds one copy's parameters and then its inputs, and a row of `x` its
    unknowns. `inputs` gives the number in the problem of each of the sheet's inputs.
    """

    spec: Specification
    copies: Copies
    inputs: Sequence[int]
    names: Sequence[str]

    def solve(
        self,
        assembly: Assembly,
        values: np.ndarray,
        guess: np.ndarray | None,
        solved_at: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the unknowns, or raise `SolveError`. `guess` may be those at other values."""
        if not self.copies.sheet.size:
            return np.empty(0)
        settings = self._settings(values)
        if guess is None and self._own_solution is not None:
            origins = (np.tile(each, (len(settings), 1)) for each in self._own_solution)
            x, solved = self._followed(*origins, settings)
            trusted = solved
        else:
            start = assembly.first_guess(values) if guess is None else guess
            x, solved, trusted = _by_newton(assembly.system, values, start, len(settings))
            if solved_at is not None and len(rest := np.flatnonzero(~trusted)):
                origins = self._settings(solved_at)[rest], start.reshape(x.shape)[rest]
                found, arrived = self._followed(*origins, settings[rest])
                x[rest] = np.where((arrived | ~solved[rest])[:, None], found, x[rest])
                solved[rest] |= arrived
                trusted = solved
        if not trusted.all():
            with progress_bar("Solving operating points", len(settings)) as bar:
                self._complete(settings, x, solved.copy(), trusted.copy(), bar, guess is None)
        return x.ravel()

    def completed(
        self, population: np.ndarray, found: np.ndarray, near: State | None
    ) -> np.ndarray:
        """Fill in by continuation what Newton's method left NaN, for rows of parameter values."""
        x = found.reshape(len(population) * len(self.names), self.copies.sheet.size)
        if not len(rest := np.flatnonzero(np.isnan(x).any(axis=1))):
            return found
        if near is not None and near.solved:
            origins = self._settings(near.values), near.unknowns.reshape(len(self.names), -1)
        elif self._own_solution is not None:
            origins = self._own_solution
        else:
            return found
        targets = np.vstack([self._settings(each) for each in population])[rest]
        ends, arrived = self._followed(*(each[rest % len(each)] for each in origins), targets)
        x[rest[arrived]] = ends[arrived]
        return x.reshape(found.shape)

    def _complete(
        self,
        settings: np.ndarray,
        x: np.ndarray,
        solved: np.ndarray,
        trusted: np.ndarray,
        bar: Bar,
        cold: bool,
    ) -> None:
        """Fill in `x`. A root outside the bounds is `solved`, and kept if no better is found."""
        places = (settings - settings.mean(axis=0)) / np.where(
            spread := np.ptp(settings, axis=0), spread, 1.0
        )
        places = np.column_stack([places, np.zeros(len(places))])
        tried, shown = np.full(len(x), -1), 0
        while len(rest := np.flatnonzero(~trusted)):
            deadline.check()
            bar.advance(trusted.sum() - shown, "by continuation")
            sources, shown = np.flatnonzero(trusted), trusted.sum()
            if len(sources):
                nearest = sources[KDTree(places[sources]).query(places[rest])[1]]
                rest, nearest = rest[nearest != tried[rest]], nearest[nearest != tried[rest]]
            if len(sources) and len(rest):
                tried[rest] = nearest
                found, arrived = self._followed(settings[nearest], x[nearest], settings[rest])
                x[rest] = np.where((arrived | ~solved[rest])[:, None], found, x[rest])
                trusted[rest] = arrived
            else:
                rest = np.flatnonzero(~trusted)
                point = rest[np.linalg.norm(places[rest], axis=1).argmin()]
                bar.advance(0, f"{self.names[point]}, from a guess")
                x[point] = self._alone(point, settings[point], x[point], ~(solved | trusted), cold)
                trusted[point] = True

    def _alone(
        self, point: int, setting: np.ndarray, last: np.ndarray, unsolved: np.ndarray, cold: bool
    ) -> np.ndarray:
        assembly, values = self._assembled(setting[None])
        system, plain = assembly.system, assembly.first_guess(values)

        def starts() -> Iterator[np.ndarray]:
            methods = [improved(system, values, plain)]
            if np.isfinite(last).all() and not np.array_equal(last, plain):
                yield last
                methods.append(improved(system, values, last))
            yield from (next(each) for each in methods)
            for guess in self._initialised(setting, plain) if cold else ():
                yield guess
                yield in_block_triangular_order(system, values, guess)
            yield from (start for each in methods for start in each)

        found, solved = first_solution(system, values, starts())
        if solved:
            return found
        places = dict.fromkeys(self.names[each] for each in (point, *np.flatnonzero(unsolved)))
        raise no_solution(list(places), self.copies.sheet, system, values, found)

    def _initialised(self, setting: np.ndarray, plain: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the unknowns after each pass of the units' initialisers over a copy."""
        if not units_of(self.spec.model) or open_domains(self.spec.model):
            return
        model = private_copy(self.spec.model)
        for member, number in zip(self._given(model), setting.tolist(), strict=True):
            if member.is_variable_type():
                member.fix(number, skip_validation=True)
            else:
                member.set_value(number)
        timeline = Timeline(model, self.spec)
        variables = {str(timeline.locate(v)[0]): v for v in model.component_data_objects(Var)}
        for _ in initialising(model):
            found = [
                getattr(variables.get(name), "value", None) for name in self.copies.sheet.names
            ]
            yield np.where(np.isfinite(guess := np.array(found, dtype=float)), guess, plain)

    def _given(self, model: object) -> list[object]:
        """Return the members of a model that a row of settings is for."""
        parameters = [address.find(model) for address in self.spec.parameters.addresses]
        return parameters + [self.spec.inputs[number].members(model)[0] for number in self.inputs]

    @cached_property
    def _own_solution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The model's own settings and unknowns, if the user has solved it."""
        setting = np.array([value(m, exception=False) for m in self._given(self.spec.model)], float)
        if not np.isfinite(setting).all():
            return None
        assembly, values = self._assembled(setting[None])
        guess = assembly.first_guess(values)
        if np.mean(violations(assembly.system, values, guess) < _SOLVED) < _NEARLY_ALL:
            return None
        x, _, trusted = _by_newton(assembly.system, values, guess, 1)
        return (setting[None], x) if trusted[0] else None

    def _followed(
        self, origins: np.ndarray, x: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Continue each row of `x` from its origin, and return whether it reached its target."""

        def homotopy(copies: np.ndarray, shares: np.ndarray) -> tuple[System, np.ndarray]:
            assembly, values = self._assembled(_between(origins[copies], targets[copies], shares))
            return assembly.system, values

        found, reached = follow(homotopy, x)
        if len(
            rest := np.flatnonzero(reached < 1)
        ):  # Past a fold, another branch may be all there is.
            beyond, _, trusted = _by_newton(
                *homotopy(rest, np.ones(len(rest))), found[rest].ravel(), len(rest)
            )
            found[rest[trusted]], reached[rest[trusted]] = beyond[trusted], 1.0
        return found, reached == 1

    def _settings(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([values[self.copies.slots], self.copies.inputs])

    def _assembled(self, settings: np.ndarray) -> tuple[Assembly, np.ndarray]:
        """Return copies that each have parameters of their own, and the values of those."""
        values, inputs = np.hsplit(settings, [self.copies.slots.shape[1]])
        slots = np.arange(values.size).reshape(values.shape)
        return assemble([Copies(self.copies.sheet, slots, inputs)], values.size), values.ravel()


@dataclass(frozen=True, eq=False)
class SteadyAssembly(Assembly):
    """An assembly whose blocks are operating points of one model."""

    points: OperatingPoints


def _by_newton(
    system: System, values: np.ndarray, guess: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each copy's root or else its guess, which have one, and which within the bounds."""
    found, solved = solve_quickly(system, values, guess)
    trusted = solved & within_bounds(system, values, found)
    x = np.where(solved, found, guess).reshape(count, -1)
    return x, solved.reshape(x.shape).all(axis=1), trusted.reshape(x.shape).all(axis=1)


@np.errstate(all="ignore")
def _between(first: np.ndarray, last: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate, in the logarithm where a quantity such as a rate constant spans decades."""
    s, ratios = shares[:, None], last / first
    decades = np.isfinite(ratios) & (ratios > 0) & (np.abs(np.log10(ratios)) > 1)
    return np.where(s == 1, last, np.where(decades, first * ratios**s, first + s * (last - first)))
