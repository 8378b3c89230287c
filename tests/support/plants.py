"""Models whose inputs are measured too, with synthetic data."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ident as pi


def curve_model(formula, x_bounds=(None, None), **starts):
    """y = formula(model), of the input x and the parameters `starts`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0, bounds=x_bounds)
    for name, start in starts.items():
        m.add_component(name, pyo.Var(initialize=start))
    m.y = pyo.Expression(expr=formula(m))
    return m


def curve_problem(formula, data, sx, sy, x_bounds=(None, None), loss=None, **starts):
    m = curve_model(formula, x_bounds, **starts)
    outputs, inputs = {"y": pi.Output(m.y, sy)}, {"x": pi.Input(m.x, sigma=sx)}
    return pi.Problem(m, data, list(starts), outputs, inputs, loss=loss)


def line(m):
    return m.a + m.b * m.x


def decay(m):
    return m.a * pyo.exp(-m.b * m.x)


def decay_data(seed, rows=20, sx=0.15, sy=0.05):
    """Readings of y = 5 exp(-0.7 x)."""
    rng, x = np.random.default_rng(seed), np.linspace(0.2, 4, rows)
    return pd.DataFrame({"x": rng.normal(x, sx), "y": rng.normal(5 * np.exp(-0.7 * x), sy)})


def network_model(incidence):
    """Flows f[j] whose balance at each node is a row of the matrix."""
    m = pyo.ConcreteModel()
    m.f = pyo.Var(range(incidence.shape[1]), initialize=1.0)
    m.balance = pyo.Constraint(
        range(len(incidence)),
        rule=lambda m, i: sum(int(a) * m.f[j] for j, a in enumerate(incidence[i]) if a) == 0,
    )
    return m


def network_problem(incidence, readings, sigma, model=None, **options):
    """Every stream is an output, and the model's degrees of freedom are left to be found."""
    m, readings = model or network_model(incidence), np.atleast_2d(readings)
    names = [f"F{j}" for j in range(readings.shape[1])]
    sigma = np.broadcast_to(sigma, len(names))
    outputs = {name: pi.Output(m.f[j], float(sigma[j])) for j, name in enumerate(names)}
    return pi.Problem(m, pd.DataFrame(readings, columns=names), [], outputs, **options)


def batch_model():
    """c' = -k exp(-E (1/T - 1/320)) c^2, with T indexed by time and c[0] given."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k, m.E = pyo.Var(initialize=0.3), pyo.Var(initialize=3000.0)
    m.T, m.c = pyo.Var(m.t, initialize=320.0), pyo.Var(m.t, initialize=1.0)
    m.dc = DerivativeVar(m.c)
    m.rate = pyo.Constraint(
        m.t,
        rule=lambda m, t: m.dc[t] == -m.k * pyo.exp(-m.E * (1 / m.T[t] - 1 / 320)) * m.c[t] ** 2,
    )
    return m


def batch_solution(k, energy, temperature, initial, t):
    return initial / (1 + k * np.exp(-energy * (1 / temperature - 1 / 320)) * initial * t)


def batch_data(seed, runs=4):
    """Each run's readings of T and c0 are repeated in all its rows. k is 0.5, and E 4000."""
    rng, t, parts = np.random.default_rng(seed), np.array([0.5, 1, 2, 3, 4]), []
    for run, temperature in enumerate(np.linspace(305, 335, runs)):
        c = batch_solution(0.5, 4000, temperature, 2.0, t)
        readings = {"T": rng.normal(temperature, 1.0), "c0": rng.normal(2.0, 0.1)}
        parts.append(pd.DataFrame({"run": run, "t": t, "c": rng.normal(c, 0.01), **readings}))
    return pd.concat(parts, ignore_index=True)


def batch_problem(data, model=None, **options):
    m = model or batch_model()
    inputs = {"T": pi.Input(m.T, sigma=1.0), "c0": pi.Input(m.c[0], sigma=0.1)}
    outputs = {"c": pi.Output(m.c, 0.01)}
    return pi.Problem(m, data, [m.k, m.E], outputs, inputs, "t", "run", **options)


def random_network(seed, nodes=14, streams=30):
    """Return a connected plant's incidence matrix, and positive flows that balance it."""
    rng, flows = np.random.default_rng(seed), {}
    paths = [[0, *range(1, nodes + 1), 0]]  # Node 0 is the surroundings.
    while len(flows) < streams:
        path = paths.pop() if paths else [0, *sorted(rng.choice(nodes, 2, replace=False) + 1), 0]
        edges, flow = list(pairwise(path)), rng.uniform(10, 100)
        if len({*flows, *edges}) <= streams:
            flows |= {edge: flows.get(edge, 0.0) + flow for edge in edges}
    incidence = np.zeros((nodes + 1, streams))
    for stream, (source, target) in enumerate(flows):
        incidence[[source, target], stream] = -1, 1
    return incidence[1:], np.array(list(flows.values()))
