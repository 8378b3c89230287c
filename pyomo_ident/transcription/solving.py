"""Solving a square system from a poor guess, by ever more patient methods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ident_solvers.ipopt import Options, solve_nlp
from ident_solvers.mapped import Pattern, SparseFunction, Term
from ident_solvers.newton import Equations, block_maxima, newton
from pyomo_ident.transcription.sheet import Assembly
from pyomo_ident.transcription.system import System

_BOUND_SLACK = 1e-3  # Collocation undershoots a state that decays to its bound.


def solve_quickly(
    system: System, values: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns by Newton's method, and which of them converged.

    Where a block has several roots, one within its variables' bounds is preferred.
    """
    unknowns, equations = system.unknowns, system.at(values)
    if not len(guess):
        return guess, np.ones(0, dtype=bool)
    found, converged = newton(equations, guess)
    excess = np.maximum(unknowns.lower - found, found - unknowns.upper).clip(min=0)
    inside = block_maxima(excess / unknowns.scale(found), unknowns.blocks) < _BOUND_SLACK
    doubtful = ~(converged & inside)[unknowns.blocks]
    solved, (lower, upper) = converged[unknowns.blocks], (unknowns.lower, unknowns.upper)
    reach = np.minimum(10 * unknowns.scale(guess), (upper - lower) / 2)
    beyond = np.select([found < lower, found > upper], [guess + reach, guess - reach], guess)
    for start in (guess, beyond)[: 1 + bool((solved & doubtful).any())]:
        if (doubtful & (np.isfinite(lower) | np.isfinite(upper))).any():
            bounded, converged = newton(
                equations, np.where(doubtful, start, found), (lower, upper), 30
            )
            better = doubtful & converged[unknowns.blocks]
            found, solved, doubtful = (
                np.where(better, bounded, found),
                solved | better,
                doubtful & ~better,
            )
    return found, solved


def solve_many(assembly: Assembly, population: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return the unknowns for each row of parameter values, with NaN in blocks that failed."""
    system = assembly.system.repeated(len(population))
    found, solved = solve_quickly(system, population.ravel(), guess.ravel())
    return np.where(solved, found, np.nan).reshape(guess.shape)


def solve_patiently(
    assembly: Assembly, values: np.ndarray, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Try Newton's method, then marching in time, then IPOPT, on whatever is still unsolved."""
    system, plain = assembly.system, assembly.first_guess(values)
    found, solved = solve_quickly(system, values, plain if guess is None else guess)
    improvements: list[Callable[[Assembly, np.ndarray, np.ndarray], np.ndarray]] = []
    if guess is not None:
        improvements.append(_unchanged)
    if assembly.stages.any():
        improvements.append(_marched)
    improvements += [_perturbed, _by_ipopt]
    for improve in improvements:
        if solved.all():
            break
        start = np.where(solved, found, improve(assembly, values, np.where(solved, found, plain)))
        found, solved = solve_quickly(system, values, start)
    return found, solved


def _unchanged(_assembly: Assembly, _values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    return guess


def _perturbed(assembly: Assembly, _values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Move off zeros and symmetries, at which a Jacobian is often singular."""
    unknowns = assembly.system.unknowns
    shift = 0.05 + 0.05 * np.cos(np.arange(len(guess))) ** 2
    return np.clip(guess + shift * unknowns.scale(guess), unknowns.lower, unknowns.upper)


def _marched(assembly: Assembly, values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Solve one element after another, each starting from the end of the one before."""
    unknowns = assembly.system.unknowns
    point, latest = guess.copy(), np.full(unknowns.groups.max() + 1, np.nan)
    for stage in np.unique(assembly.stages):
        members = np.flatnonzero(assembly.stages == stage)
        members = members[np.argsort(assembly.times[members], kind="stable")]
        previous = latest[unknowns.groups[members]]
        point[members] = np.where(np.isnan(previous), point[members], previous)
        part = _restricted(assembly.system, values, point, members)
        found, converged = newton(part, point[members], iterations=25)
        if not converged.all():
            bounds = unknowns.lower[members], unknowns.upper[members]
            again, _ = newton(part, point[members], bounds, 25)
            found = np.where(converged[part.blocks], found, again)
        point[members] = latest[unknowns.groups[members]] = found
    return point


def _restricted(
    system: System, values: np.ndarray, point: np.ndarray, members: np.ndarray
) -> Equations:
    """Return some equations in their own unknowns, without evaluating the others."""
    function, wanted = system.equations, np.zeros(len(point), dtype=bool)
    wanted[members] = True
    places = [(term, wanted[term.rows].any(axis=1)) for term in function.terms]
    terms = [Term(t.kernel, t.columns[at], t.data[at], t.rows[at]) for t, at in places]
    fewer = SparseFunction(function.shape, terms, function.linear)
    whole = replace(system, equations=fewer).at(values)

    def embedded(part: np.ndarray) -> np.ndarray:
        full = point.copy()
        full[members] = part
        return full

    return Equations(
        lambda part: whole.residual(embedded(part))[members],
        lambda part: whole.jacobian(embedded(part))[:, members][members].tocsc(),
        lambda part: whole.scale(embedded(part))[members],
        whole.blocks[members],
    )


def _by_ipopt(assembly: Assembly, values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    start = _perturbed(assembly, values, guess)
    options: Options = {"max_iter": 150, "hessian_constant": "yes"}
    return solve_nlp(_Feasibility(assembly.system, values), start, options).x


class _Feasibility:
    """The equations within the variables' bounds, as an NLP with nothing to minimise."""

    def __init__(self, system: System, values: np.ndarray) -> None:
        self._equations, self._values = system.equations, values
        rows, columns = system.equations.jacobian_indices
        self._pattern = Pattern(rows, columns - len(values))
        self._zeros = np.zeros(system.equations.shape[0])
        self.bounds = system.unknowns.lower, system.unknowns.upper
        self.constraint_bounds = self._zeros, self._zeros

    def objective(self, x: np.ndarray) -> float:
        return 0.0

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._zeros

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._equations(np.concatenate([self._values, x]))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        entries = self._equations.jacobian_entries(np.concatenate([self._values, x]))
        return np.nan_to_num(self._pattern.sum(entries), posinf=0.0, neginf=0.0)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pattern.rows, self._pattern.columns

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        return self._zeros

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self._zeros)), np.arange(len(self._zeros))
