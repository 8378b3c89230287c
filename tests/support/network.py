"""The six-species reaction network, with synthetic data from SciPy's integrator."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

TRUE = np.array([0.8, 0.35, 0.2, 0.1, 3, 4, 2, 5])
START = TRUE * [1.5, 0.6, 1.4, 0.7, 0.8, 1.2, 0.8, 1.2]
BOUNDS = (1e-3, 50)
SIGMA = 0.01
SPECIES = [f"x{i}" for i in range(1, 7)]


def slopes(x, p, temperature, exp=np.exp):
    k = [p[i] * exp(-3 * p[i + 4] * (350 / temperature - 1)) for i in range(4)]
    r1, r2, r3, r4 = k[0] * x[0] * x[1], k[1] * x[2] * x[1], k[2] * x[3] * x[2], k[3] * x[2]
    return [-r1, -r1 - r2, r1 - r2 - r3 - r4, r2 - r3, r3, r4]


def build():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.p = pyo.Var(range(1, 9), initialize=dict(enumerate(START, 1)), bounds=BOUNDS)
    m.T = pyo.Param(initialize=350.0, mutable=True)
    m.x = pyo.Var(range(1, 7), m.t, initialize=0.5)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.p.fix()
    m.x[:, 0].fix(0.0)

    @m.Constraint(range(1, 7), m.t)
    def balance(m, i, t):
        x, p = [m.x[j, t] for j in range(1, 7)], list(m.p.values())
        return m.dx[i, t] == slopes(x, p, m.T, pyo.exp)[i - 1]

    return m


def integrate(p, temperature, a, b, times, **options):
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12} | options
    span, start = (0, times[-1]), [a, b, 0, 0, 0, 0]
    return solve_ivp(
        lambda t, x: slopes(x, p, temperature), span, start, t_eval=times, **options
    ).y.T


def data(experiments, seed=0, samples=20):
    rng, times, tables = np.random.default_rng(seed), np.linspace(0, 10, samples + 1)[1:], []
    for run in range(experiments):
        conditions = rng.uniform([330, 0.5, 1], [370, 2, 3])
        x = integrate(TRUE, *conditions, times) + rng.normal(0, SIGMA, (samples, 6))
        table = pd.DataFrame(x, columns=SPECIES).assign(run=run, time=times)
        tables.append(table.assign(**dict(zip(["T", "a", "b"], conditions, strict=True))))
    return pd.concat(tables, ignore_index=True)


def problem(table, model=None, **options):
    import pyomo_ident as pi

    m = build() if model is None else model
    return pi.Problem(
        m,
        table,
        parameters=[m.p],
        outputs={name: pi.Output(m.x[i, :], SIGMA) for i, name in enumerate(SPECIES, 1)},
        inputs={"T": m.T, "a": m.x[1, 0], "b": m.x[2, 0]},
        time="time",
        experiment="run",
        **options,
    )
