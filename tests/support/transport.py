"""Diffusion and dispersion in undiscretised space, and their closed forms (Crank, 1975)."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, special

import pyomo_ident as pi


def body(length=1.0, points=(), *, end=None):
    """Return u with its derivatives over x, and over t up to `end`, and a parameter k = 1."""
    m = pyo.ConcreteModel()
    m.x = ContinuousSet(bounds=(0, length), initialize=points)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    if end is not None:
        m.t = ContinuousSet(bounds=(0, end))
    m.u = pyo.Var(m.x) if end is None else pyo.Var(m.x, m.t)
    m.ux, m.uxx = DerivativeVar(m.u, wrt=m.x), DerivativeVar(m.u, wrt=(m.x, m.x))
    if end is not None:
        m.ut = DerivativeVar(m.u, wrt=m.t)
    return m


def solved(m, outputs, k=1.0, times=None, mesh=None):
    """Return the outputs, with a row for each time if there are times."""
    named = {f"y{number}": each for number, each in enumerate(outputs)}
    data = pd.DataFrame({"row": [0]} if times is None else {"time": times})
    data[list(named)] = 1.0
    problem = pi.Problem(m, data, ["k"], named, time=None if times is None else "time", mesh=mesh)
    table = pi.simulate(problem, {"k": k})[list(named)].to_numpy()
    return table[0] if times is None else table


def regular_mode(shape, z):
    """Return the solution of v'' + shape v' / z = -v with v(0) = 1, and its slope."""
    if shape == 1:
        return special.j0(z), -special.j1(z)
    if shape == 2:
        return special.spherical_jn(0, z), -special.spherical_jn(1, z)
    return np.cos(z), -np.sin(z)


def cooling(shape, biot, fourier, terms=60):
    """Return the centre, surface and mean of a slab (0), cylinder (1) or sphere (2) from u = 1."""

    def condition(z):
        value, slope = regular_mode(shape, z)
        return value + z * slope / biot

    scan = np.linspace(1e-6, terms * np.pi, 20 * terms)
    changes = np.flatnonzero(np.diff(np.sign(condition(scan))))
    z = np.array([optimize.brentq(condition, *scan[i : i + 2], xtol=1e-14) for i in changes])
    value, slope = regular_mode(shape, z)
    norm = (value**2 + slope**2 + (shape - 1) * value * slope / z) / 2
    modes = -slope / z / norm * np.exp(-np.outer(fourier, z**2))
    return modes @ np.column_stack([np.ones(len(z)), value, -(shape + 1) * slope / z])


def pellet(shape, thiele, biot):
    """Return the centre, surface and mean of a first-order reaction in a bath at u = 1."""
    order = (shape - 1) / 2
    mean = (shape + 1) / thiele * special.ive(order + 1, thiele) / special.ive(order, thiele)
    centre = (thiele / 2) ** order / special.gamma(order + 1) / special.iv(order, thiele)
    surface = 1 / (1 + thiele**2 * mean / (shape + 1) / biot)
    return surface * np.array([centre, 1.0, mean])


def dispersed_outlet(peclet, damkohler):
    """Return what leaves a first-order reactor with Danckwerts's conditions."""
    a = np.sqrt(1 + 4 * damkohler / peclet)
    return (
        4 * a * np.exp(peclet * (1 - a) / 2) / ((1 + a) ** 2 - (1 - a) ** 2 * np.exp(-a * peclet))
    )
