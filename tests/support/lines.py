"""Two outputs that are linear in the parameters they share, for closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ident as pi

TRUE = np.array([1.0, 2.0])


def designs(x):
    """Return the design matrices of u = a + b x and of v = 2 a + b (4 - x)^2 / 4."""
    ones = np.ones(len(x))
    return np.column_stack([ones, x]), np.column_stack([2 * ones, (4 - x) ** 2 / 4])


def exact(x):
    return pd.DataFrame({"x": x} | {n: d @ TRUE for n, d in zip("uv", designs(x), strict=True)})


def noisy(x, sigma=(0.1, 0.5), correlation=0.0, seed=0):
    table = exact(x)
    matrix = np.array([[1, correlation], [correlation, 1]])
    table[["u", "v"]] += sigma * np.random.default_rng(seed).multivariate_normal(
        [0, 0], matrix, len(x), method="cholesky"
    )
    return table


def build():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1.5), pyo.Var(initialize=1.5)
    m.x = pyo.Param(initialize=0.0, mutable=True)
    m.u = pyo.Expression(expr=m.a + m.b * m.x)
    m.v = pyo.Expression(expr=2 * m.a + m.b * (4 - m.x) ** 2 / 4)
    return m


def problem(data, parameters=("a", "b"), options=None, **sigmas):
    """Fit the outputs that are named in `sigmas`."""
    outputs = {name: pi.Output(name, sigma) for name, sigma in sigmas.items()}
    return pi.Problem(build(), data, parameters, outputs, {"x": "x"}, **options or {})


def generalised(design, observed, covariance):
    """Return the generalised least-squares estimate, and its covariance."""
    weighted = np.linalg.solve(covariance, design).T
    inverse = np.linalg.inv(weighted @ design)
    return inverse @ weighted @ observed, inverse
