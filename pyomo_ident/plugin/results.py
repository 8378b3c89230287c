"""IPOPT's answer as Pyomo's results, with the statuses and signs that its executable gives."""

from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ident_solvers.ipopt import NlpSolution, backend
from pyomo_ident.errors import SolveError
from pyomo_ident.plugin.program import Components, Program

# IPOPT's status: AMPL's number for it, and the words that the executable uses.
_ENDINGS = {
    "Solve_Succeeded": (0, "Optimal Solution Found"),
    "Solved_To_Acceptable_Level": (1, "Solved To Acceptable Level."),
    "Feasible_Point_Found": (2, "Found feasible point for square problem."),
    "Infeasible_Problem_Detected": (200, "Converged to a locally infeasible point."),
    "Diverging_Iterates": (300, "Iterates diverging; problem might be unbounded."),
    "Maximum_Iterations_Exceeded": (400, "Maximum Number of Iterations Exceeded."),
    "Maximum_CpuTime_Exceeded": (401, "Maximum CPU Time Exceeded."),
    "Maximum_WallTime_Exceeded": (402, "Maximum Wallclock Time Exceeded."),
    "Search_Direction_Becomes_Too_Small": (500, "Search Direction becomes Too Small."),
    "Restoration_Failed": (501, "Restoration Phase Failed."),
    "Not_Enough_Degrees_Of_Freedom": (-1, "Too few degrees of freedom."),
    "Invalid_Number_Detected": (502, "A function or a derivative is not finite. Check the start."),
}
# The hundreds of that number: how Pyomo reads them.
_MEANINGS = {
    -1: (SolverStatus.warning, TerminationCondition.other, None),
    0: (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    2: (SolverStatus.warning, TerminationCondition.infeasible, SolutionStatus.infeasible),
    3: (SolverStatus.warning, TerminationCondition.unbounded, None),
    4: (SolverStatus.warning, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    5: (SolverStatus.error, TerminationCondition.internalSolverError, None),
}


class SolverFailedError(SolveError, ValueError):
    """There is no solution to load. Code written for Pyomo's "ipopt" expects a ValueError."""


def pyomo_results(
    model: BlockData, program: Program, components: Components, found: NlpSolution, seconds: float
) -> SolverResults:
    """Return the results, ready for ``model.solutions.load_from``."""
    number, words = _ENDINGS.get(found.status, (502, found.status.replace("_", " ")))
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.status, solver.termination_condition, status = _MEANINGS[number // 100]
    solver.name, solver.id, solver.time = "ident_ipopt", number, seconds
    solver.message, solver.iterations = f"{words} (IPOPT through {backend()})", found.iterations
    problem.name, problem.sense = model.name, minimize if program.sense > 0 else maximize
    problem.number_of_objectives = int(components.objective is not None)
    problem.number_of_constraints = len(components.constraints)
    problem.number_of_variables = len(components.variables)
    if not hasattr(model, "solutions"):  # A block gets these when it is first solved.
        model.solutions = ModelSolutions(model)
    if status is not None:
        _add_solution(results, program.sense, components, found).status = status
    return results


def _add_solution(
    results: SolverResults, sense: float, components: Components, found: NlpSolution
) -> Solution:
    """Each multiplier becomes the derivative of the model's objective in that bound."""
    solution, symbols = results.solution.add(), SymbolMap()
    pairs = zip(found.x.tolist(), found.bound_multipliers.tolist(), strict=True)
    for number, (variable, (x, z)) in enumerate(zip(components.variables, pairs, strict=True)):
        entry = solution.variable[f"v{number}"] = {"Value": x}
        if variable.has_lb():
            entry["ipopt_zL_out"] = sense * max(-z, 0.0)
        if variable.has_ub():
            entry["ipopt_zU_out"] = -sense * max(z, 0.0)
        symbols.addSymbol(variable, f"v{number}")
    for number, constraint in enumerate(components.constraints):
        if constraint is None:
            continue
        solution.constraint[f"c{number}"] = {"Dual": -sense * float(found.multipliers[number])}
        symbols.addSymbol(constraint, f"c{number}")
    if components.objective is not None:
        solution.objective["o0"] = {"Value": sense * found.objective}
        symbols.addSymbol(components.objective, "o0")
    results._smap = symbols
    return solution


def load(results: SolverResults, model: BlockData) -> None:
    """Write the solution, and the multipliers that its suffixes import, into the model."""
    if results.solver.status == SolverStatus.error:
        raise SolverFailedError(
            f"{results.solver.message} There is no solution to load. Solve with tee=True to see "
            "why, or with load_solutions=False to get the results anyway."
        )
    model.solutions.load_from(results)
    results._smap_id = None
    results.solution.clear()
