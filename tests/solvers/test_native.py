"""Compiled expressions and routines give the numbers of CasADi and of NumPy."""

import ctypes
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from ident_solvers.mapped import Kernel
from ident_solvers.native import machine_code
from ident_solvers.native.expressions import CompiledFunctions
from ident_solvers.native.records import Floats
from ident_solvers.native.routines import translated
from ident_solvers.sweep.sparse_lu import SparseLu, factorise, solve

UNARY = (
    "exp log log1p expm1 erf sqrt fabs floor ceil sign sin cos tan asin acos atan sinh cosh tanh"
)
UNARY += " asinh acosh atanh log10 logic_not erfinv"
BINARY = "power fmod hypot atan2 fmin fmax copysign lt le eq ne logic_and logic_or"


@pytest.mark.parametrize("known", [False, True])
def test_every_operation_matches_casadi_to_the_last_bit(known):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    results = [getattr(ca, name)(a) for name in UNARY.split()[: -1 if known else None]]
    results += [getattr(ca, name)(a, b) for name in BINARY.split()]
    results += [
        a * b + a,
        a - b,
        -a / b,
        1 / a,
        2 * a,
        a**2,
        a**0.7,
        b**1.5 * a,
        ca.SX(3),
        ca.if_else(a, b, 2),
    ]
    function = ca.Function("all", [a, b], [ca.vertcat(*results)])
    compiled = CompiledFunctions([function], shared=1)
    firsts = np.append(np.random.default_rng(0).normal(size=20), [0, 1, np.inf, np.nan])
    for second in np.array([[0.3], [0], [-2], [1], [np.nan]]):
        found = np.empty((len(firsts), len(results)))
        pointers = firsts.ctypes.data, second.ctypes.data, None, found.ctypes.data
        compiled.functions[0](len(firsts), *pointers)
        expected = function.map(len(firsts))(firsts, second).full().T
        assert np.array_equal(found, expected, equal_nan=True)


def test_kernel_that_is_used_much_is_compiled_and_still_pickles():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    batch = Kernel(x, u, ca.vertcat(ca.exp(x[0] * u), x[0] / x[1])).hessian
    arguments = [np.random.default_rng(n).normal(size=(5000, n % 2 + 1)) for n in (1, 2, 3)]
    first = batch(*arguments)
    while batch._compiled is None:
        later = batch(*arguments)
    assert np.array_equal(later, first)
    assert np.array_equal(pickle.loads(pickle.dumps(batch))(*arguments), first)


def factorise_and_solve(lu: SparseLu, right: Floats, solution: Floats) -> int:
    if not factorise(lu):
        return 0
    solve(lu, right, solution)
    return 1


def test_sparse_lu_follows_a_matrix_whose_pivots_vanish():
    code = machine_code.MachineCode(machine_code.compiled(translated([factorise_and_solve]), False))
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3)
    run, rng, n = code.function("factorise_and_solve", signature), np.random.default_rng(0), 30
    shifts = sum(np.roll(np.eye(n), shift, axis=1) for shift in (0, 1, 7))
    matrix, right, solution = sparse.csr_array(shifts), rng.normal(size=n), np.zeros(n)
    lu = SparseLu(size=n, starts=matrix.indptr, columns=matrix.indices, capacity=n * n + n)
    lu.order, lu.scale = rng.permutation(n), np.ones(n)
    lu.allocate(edges=2 * n + 1, factors=lu.capacity, factor_columns=lu.capacity)
    names = "pivots", "step_of_column", "inverse_pivots", "row", "marks", "touched"
    lu.allocate(**dict.fromkeys(names, n))
    for diagonal in (5.0, 4.0, 1e-12, 0.0, 5.0):
        matrix.data[:] = rng.uniform(0.5, 2, matrix.nnz)
        matrix.setdiag(diagonal)
        lu.entries = matrix.data
        assert run(lu.address, right.ctypes.data, solution.ctypes.data)
        assert solution == pytest.approx(np.linalg.solve(matrix.toarray(), right), rel=1e-8)
    matrix.data[:3] = 0.0
    assert not run(lu.address, right.ctypes.data, solution.ctypes.data)


def test_cache_survives_damage_and_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    folders, builds = [tmp_path / "file" / "below", tmp_path / "cache"], []
    monkeypatch.setattr(machine_code, "_folders", lambda: folders)

    def fetch(key=b"key"):
        return machine_code.cached(key, lambda: builds.append(key) or b"code of " + key)

    assert (fetch(), fetch(), len(builds)) == (b"code of key", b"code of key", 1)
    (stored,) = folders[1].iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert (fetch(), fetch(b"other"), len(builds)) == (b"code of key", b"code of other", 3)
    folders.pop()
    assert fetch() == b"code of key"
