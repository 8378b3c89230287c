"""A -> B -> C with Arrhenius rates over one hour: the design problem of Pyomo.DoE's papers."""

import numpy as np
from scipy.linalg import expm

from support.formulas import dynamic_problem

VALUES = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
RANGES = {"CA0": (1, 5), "T": (300, 700)}
TEMPLATE = {"t": np.linspace(0, 1, 9), "CA0": 5.0, "T": [500.0] + [300.0] * 8}
BEST = 19.4314  # log10 det


def reactor_problem():
    first, second = "A1*exp(-1000*E1/(8.314*T))*CA", "A2*exp(-1000*E2/(8.314*T))*CB"
    slopes, starts = {"CA": f"-{first}", "CB": f"{first} - {second}"}, {"CA": "CA0", "CB": 0.0}
    outputs = ["CA", "CB", "CA0 - CA - CB"]
    return dynamic_problem(VALUES, slopes, outputs, starts, TEMPLATE, sigma=0.01)


def exact_log10_det(first, temperatures):
    """From matrix exponentials, with complex steps in the parameters' logarithms."""
    columns = []
    for step in np.eye(4):
        a1, a2, e1, e2 = np.array(list(VALUES.values())) * (1 + 1e-20j * step)
        states = [np.array([first, 0, 0])]
        for temperature in temperatures[:8]:
            k1, k2 = np.array([a1, a2]) * np.exp(-1000 * np.array([e1, e2]) / (8.314 * temperature))
            states.append(expm(np.array([[-k1, 0, 0], [k1, -k2, 0], [0, k2, 0]]) / 8) @ states[-1])
        columns.append(np.imag(states).ravel() * 1e20 / 0.01)
    return np.linalg.slogdet(np.array(columns) @ np.array(columns).T)[1] / np.log(10)
