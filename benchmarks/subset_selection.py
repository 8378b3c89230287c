"""Time exact subset selection, against enumeration and Bonmin.

Give any of: ecoli, constraints, cov63, gaps, enumeration, bonmin. All take about a quarter of an
hour. The matrices are read from the folder in PYOMO_IDENT_REFERENCE_DATA.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

import pyomo_ident as pi
from ident_solvers.subset import compile_kernels

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support.subsets import reference_matrix  # noqa: E402

DATA = Path(os.environ.get("PYOMO_IDENT_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
LIMIT = 60.0


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work(*arguments, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def report(title: str, sensitivity: pi.Sensitivity, k: int, criterion: str, **options: Any) -> None:
    found, wall, cpu = timed(pi.select, sensitivity, k, criterion, **options)
    status = "proven" if found.proven else f"bound {found.bound:.8g}, gap {found.gap:.3g}"
    print(
        f"{title} {criterion} k={k}: {found.value:.8g}, {status}; {found.nodes} nodes, "
        f"{wall:.2f} s ({cpu:.2f} s CPU)"
    )


def gaussian(seed: int) -> pi.Sensitivity:
    """Columns that are all alike, which leaves a bound little to work with."""
    return pi.Sensitivity(pd.DataFrame(np.random.default_rng(seed).normal(size=(60, 30))))


def ecoli() -> None:
    """Run first, and with an empty NUMBA_CACHE_DIR, this shows what a new user waits."""
    matrix = reference_matrix(DATA, "ecoli")
    cases = [("D", 10), ("E", 10), ("E", 15), ("D", 20), ("E", 20), ("collinearity", 10)]
    for criterion, k in cases[:5]:
        report("E. coli before compiling", matrix, k, criterion, time_limit=30)
    _, wall, cpu = timed(compile_kernels)
    print(f"Compiling or loading: {wall:.1f} s ({cpu:.1f} s CPU)")
    for criterion, k in [*cases, ("D", 40), ("D", 60)]:
        report("E. coli", matrix, k, criterion)
    for criterion in "DE":
        for limit in 0.1, 1.0:
            report(f"E. coli in {limit} s", matrix, 60, criterion, time_limit=limit)


def constraints() -> None:
    compile_kernels()
    matrix = reference_matrix(DATA, "ecoli")
    cost = pd.Series(np.random.default_rng(0).uniform(size=116), matrix.names)
    for criterion, k in ("D", 10), ("D", 20), ("E", 10):
        group = pi.select(matrix, k, criterion).subset[:3]

        def rules(m: Any, k: int = k, group: list[str] = group) -> Iterator[Any]:
            yield sum(m.selected[name] for name in group) <= 1
            yield sum(cost[name] * m.selected[name] for name in m.parameters) <= 0.3 * k

        report("E. coli, a group and a budget,", matrix, k, criterion, constraints=rules)


def cov63() -> None:
    compile_kernels()
    matrix, rows = reference_matrix(DATA, "cov63"), {}
    optima = pd.read_csv(DATA / "subset" / "optimal63.csv", index_col="s")["logdet_C"]
    for k, optimum in optima.items():
        found, wall, cpu = timed(pi.select, matrix, k, time_limit=120)
        rows[k] = found.proven, abs(found.value - optimum), wall, cpu
    table = pd.DataFrame(rows.values(), list(rows), ["proven", "error", "wall", "cpu"])
    print(
        f"cov63: {table.proven.sum()} of {len(table)} proven, off by at most "
        f"{table.error.max():.1e}; slowest k={table.wall.idxmax()}, {table.wall.max():.2f} s "
        f"({table.cpu.max():.2f} s CPU); all {table.wall.sum():.1f} s ({table.cpu.sum():.1f} s CPU)"
    )


def gaps() -> None:
    compile_kernels()
    for name, sizes in ("cov90", (20, 45, 70)), ("cov124", (20, 62, 100)):
        for k in sizes:
            report(name, reference_matrix(DATA, name), k, "D", time_limit=LIMIT)


def enumerate_all(gram: np.ndarray, k: int) -> float:
    """Return the largest log det, by Cholesky factors of a few thousand subsets at a time."""
    half, best = len(gram) // 2, -np.inf
    for share in range(k + 1):
        parts = combinations(range(half), share), combinations(range(half, len(gram)), k - share)
        few, many = sorted((np.array(list(part), dtype=int) for part in parts), key=len)
        for head in few:
            subsets = np.hstack([np.tile(head, (len(many), 1)), many])
            factors = np.linalg.cholesky(
                gram.take(subsets[:, :, None] * len(gram) + subsets[:, None])
            )
            best = max(best, 2 * np.log(factors.diagonal(axis1=1, axis2=2).prod(axis=1).max()))
    return best


def enumeration() -> None:
    array = gaussian(0).matrix.to_numpy()
    optimum, wall, slow = timed(enumerate_all, array.T @ array, 10)
    print(f"Enumeration of 10 of 30: {optimum:.8g}, {wall:.1f} s ({slow:.1f} s CPU)")
    compile_kernels()
    runs = [timed(pi.select, gaussian(seed), 10) for seed in range(10)]
    assert all(run[0].proven for run in runs) and abs(runs[0][0].value - optimum) < 1e-8
    cpu = np.array([run[2] for run in runs])
    for title, fast in (
        ("that matrix", cpu[0]),
        ("median of ten", np.median(cpu)),
        ("slowest", max(cpu)),
    ):
        print(f"select, {title}: {1000 * fast:.1f} ms CPU, {slow / fast:.0f} times faster")


class Linx(ca.Callback):
    """Minus (log det(g F diag(z) F + diag(1 - z)) - k log g) / 2, or one of its derivatives."""

    def __init__(self, root: np.ndarray, offset: float, order: int = 0) -> None:
        super().__init__()
        self.root, self.offset, self.order = root, offset, order  # root is sqrt(g) F
        self.shapes = [(1, 1), (1, len(root)), (len(root), len(root))]
        self.next = Linx(root, offset, order + 1) if order < 2 else None
        self.construct(f"linx{order}")

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(len(self.root))

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self.shapes[self.order])

    def has_jacobian(self) -> bool:
        return self.next is not None

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> ca.Function:
        z, value = ca.MX.sym("z", len(self.root)), ca.MX.sym("value", *self.shapes[self.order])
        return ca.Function(name, [z, value], [self.next(z)], inputs, outputs, options)

    def eval(self, arguments: list[ca.DM]) -> list[Any]:
        z, root = np.clip(arguments[0].full().ravel(), 0, 1), self.root
        triangle = np.linalg.qr(
            np.vstack([np.sqrt(z)[:, None] * root, np.diag(np.sqrt(1 - z))]), "r"
        )
        if self.order == 0:
            return [self.offset - np.log(np.abs(np.diag(triangle))).sum()]
        b = np.linalg.inv(triangle)
        a = root @ b
        if self.order == 1:
            return [((b**2).sum(axis=1) - (a**2).sum(axis=1))[None] / 2]
        return [((a @ a.T) ** 2 + (b @ b.T) ** 2 - (a @ b.T) ** 2 - (b @ a.T) ** 2) / 2]


def solve_linx(
    gram: np.ndarray, k: int, log_g: float, solver: str, options: Any
) -> tuple[Any, str]:
    linx, z = Linx(np.exp(log_g / 2) * gram, k * log_g / 2), ca.MX.sym("z", len(gram))
    nlp = {"x": z, "f": linx(z), "g": ca.sum1(z)}
    solve = ca.nlpsol("linx", solver, nlp, {"print_time": False, "calc_lam_p": False} | options)
    answer = solve(x0=k / len(gram), lbx=0, ubx=1, lbg=k, ubg=k)
    return -float(answer["f"]), solve.stats()["return_status"]


def bonmin() -> None:
    """Bonmin gets exact derivatives and, untimed, the g that makes its relaxation tightest."""
    compile_kernels()
    cases = [("Gaussian, 30 columns", gaussian(0), 10)]
    for name, k in ("cov63", 30), ("ecoli", 10), ("ecoli", 20):
        cases.append((name, reference_matrix(DATA, name), k))
    for title, matrix, k in cases:
        gram = (matrix.matrix.T @ matrix.matrix).to_numpy()
        quiet = {"print_level": 0, "sb": "yes"}
        guess = -2 * np.log(np.linalg.eigvalsh(gram)[-k])
        log_g = minimize_scalar(
            lambda each, gram=gram, k=k, quiet=quiet: solve_linx(
                gram, k, each, "ipopt", {"ipopt": quiet}
            )[0],
            bounds=(guess - 4, guess + 4),
            options={"xatol": 0.1},
        ).x
        settings = quiet | {"time_limit": LIMIT, "bb_log_level": 0, "nlp_log_level": 0}
        options = {"discrete": [True] * len(gram), "bonmin": settings}
        (value, status), wall, cpu = timed(solve_linx, gram, k, log_g, "bonmin", options)
        print(f"Bonmin, {title} k={k}: {value:.8g}, {status}; {wall:.1f} s ({cpu:.1f} s CPU)")
        report(f"select, {title}", matrix, k, "D")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (ecoli, constraints, cov63, gaps, enumeration, bonmin)}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
