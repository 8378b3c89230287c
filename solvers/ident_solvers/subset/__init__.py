"""Choose the k columns of a matrix S that maximise log det or the least eigenvalue of S'S."""

from ident_solvers.subset.branch_and_bound import branch_and_bound
from ident_solvers.subset.problem import Columns, Criterion, Outcome, SubsetProblem

__all__ = ["Columns", "Criterion", "Outcome", "SubsetProblem", "branch_and_bound"]
