"""The small steady-state models of Alberton's thesis (2013), with its data and its answers.

Each function returns fresh keyword arguments for `Problem`, as in ``pi.Problem(**model_2())``.
The parameters are "theta[1]", "theta[2]", ..., and their values are the starts. The inputs are
the columns x1, x2, ..., and the outputs y, or y1, y2, .... The equations, such as `linear`, take
arrays as well as Pyomo components.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.linalg import hadamard

TABLES = Path(__file__).parent.parent / "data" / "alberton"

# Least-squares estimates. Table 3.2 does not follow from Table 3.1, so case 1 is recomputed.
MODEL_1_ESTIMATES = {
    1: [0.3710, 4.6965, 9.7449, 14.5447, 19.5411, 24.9179, 29.6964],
    2: [0.971, 1.044, 1.063, 0.992, 1.012, 0.998, 1.024],
}
MODEL_1_MEAN_SQUARE = 0.150  # of the residuals in case 2 (Table 3.7)
MODEL_2_ESTIMATES = [29.804, 25.088, 34.001]  # with theta[4] fixed at its start (Table 3.11)
MODEL_3_TRUE = [7.65, 1.15, 3.89, 1.75, 0.23, 0.79, 6.32, 3.42]
MODEL_3_RANKS = {1: 5, 2: 8, 3: 7}
MODEL_4_HIDDEN_SHARE, MODEL_4_INPUT_RANGE = 0.90, (-2.0, 2.0)  # the share is a lower bound
MODEL_5_HIDDEN_SHARE, MODEL_5_INPUT_RANGE = 0.75, (0.0, 70.0)
MODEL_5_ESTIMATES = [2.5278, 13.8686]  # recomputed; the data were made with 2.5 and 15
MODEL_6_TRUE = 5.0 * np.arange(1, 32)
EXAMPLE_4_6_ESTIMATE = 2.487  # theta[2], with theta[1] fixed at its start
EXAMPLE_4_6_SAFE, EXAMPLE_4_6_UNBOUNDED = {"x1": 4.0, "x2": 4.0}, {"x1": 4.0, "x2": 4.01}

# Angles in degrees between unscaled columns at the starts: the upper triangle, row by row.
MODEL_1_FIVE_RUN_ANGLES = [  # case 1 (Table 3.5)
    [102, 102, 102, 102, 78.5, 78.5],
    [78.5, 127, 78.5, 102, 102],
    [78.5, 127, 102, 102],
    [78.5, 102, 102],
    [102, 102],
    [127],
]
# Table 3.9 is printed for case 2, but it follows from the design of case 1. On the first four
# runs of Table 3.6, the pairs at 180 degrees are (2, 3), (4, 5) and (6, 7).
MODEL_1_FOUR_RUN_ANGLES = [
    [90, 90, 90, 90, 90, 90],
    [90, 180, 90, 90, 90],
    [90, 180, 90, 90],
    [90, 90, 90],
    [90, 90],
    [180],
]
MODEL_2_ANGLES = [[90, 90, 90], [90, 90], [0]]  # Table 3.12
MODEL_3_ANGLES = {  # Table 3.15
    1: [
        [180, 84.1, 95.9, 32.4, 148, 32.9, 14.4],
        [95.9, 84.1, 148, 32.4, 147, 166],
        [180, 90, 90, 90, 90],
        [90, 90, 90, 90],
        [180, 25.3, 24.9],
        [155, 155],
        [29.4],
    ],
    2: [
        [172, 81.9, 98.2, 44.7, 128, 25.6, 14.6],
        [97.2, 82.6, 140, 48, 153, 164],
        [178, 90, 90, 90, 90],
        [90, 90, 90, 90],
        [169, 32.6, 38.7],
        [143, 133],
        [20.3],
    ],
    3: [
        [177, 79.9, 100, 66.4, 104, 36.3, 14.7],
        [100, 79.9, 116, 73, 146, 166],
        [177, 90, 90, 90, 90],
        [90, 90, 90, 90],
        [170, 32.2, 62],
        [138, 108],
        [30.9],
    ],
}

_PAIRS = list(itertools.permutations(range(31), 2))


def theta(*numbers):
    """The names of these parameters."""
    return [f"theta[{number}]" for number in numbers]


def linear(p, x):
    return [sum(a * b for a, b in zip(p, x, strict=True))]


def with_interaction(p, x):
    return linear(p, [*x, x[0] * x[1]])


def secchi(p, x, exp=np.exp):
    first = p[0] * x[1] * x[2] * exp(-p[1] / x[0])
    second = p[2] * x[1] * x[3] * exp(-p[3] / x[0])
    third = p[4] * x[2] * exp(-p[5] / x[0])
    return [first + second, 1 - first + third, p[6] * x[0] + p[7] * (first + third)]


def with_all_products(p, x):
    return linear(p, [*x, *(x[i] * x[j] for i, j in _PAIRS)])


def model_1(case=1, runs=8):
    """Seven linear effects on the first `runs` of an orthogonal design, each run twice."""
    starts = {1: [1, 2, 3, 4, 5, 6, 10], 2: [10] * 7}[case]
    return _keywords(linear, starts, pd.read_csv(TABLES / f"model1_case{case}.csv").head(2 * runs))


def model_2():
    """Three effects, and an interaction that the design confounds with the third."""
    return _keywords(with_interaction, [4, 3, 2, 1], pd.read_csv(TABLES / "model2.csv"))


def model_3(case=1):
    """Secchi's three outputs with Arrhenius terms, at three operating points."""
    starts = [6.5, 2.4, 2.7, 1.5, 0.01, 0.15, 4.25, 5.5]
    data = pd.read_csv(TABLES / f"model3_case{case}.csv")
    return _keywords(lambda p, x: secchi(p, x, pyo.exp), starts, data)


def model_4(case=1):
    """A parabola through the origin (Tables 4.1 and 4.2), started at its true values.

    The variances printed for the cases are 0.1, 0.25 and 0.01. No sigma is declared here.
    """
    y = {1: [0.043, 2.141, 2.339], 2: [-0.057, 2.352, 2.382], 3: [0.103, 2.014, 2.312]}[case]
    bounds = {1: (-30, 30), 2: (-60, 60), 3: (-2, 4)}[case]
    data = pd.DataFrame({"x1": [0.1, 1.0, 1.1], "y": y})
    return _keywords(lambda p, x: linear(p, [x[0], x[0] ** 2]), [1, 1], data, [bounds] * 2)


def model_5():
    """Michaelis-Menten near saturation (Tables 4.4 and 4.5), started at its true values.

    The printed variance is 0.01. No sigma is declared here.
    """
    data = pd.DataFrame({"x1": [40.0, 45, 50, 55, 60], "y": [1.877, 1.926, 1.965, 2.069, 2.023]})
    bounds = [(0, 10), (0, 100)]
    return _keywords(lambda p, x: [p[0] * x[0] / (p[1] + x[0])], [2.5, 15], data, bounds)


def model_6(rising=True):
    """31 main effects, theta[1] to theta[31], and 930 products, on 32 runs (Table 5.7).

    The thesis prints no data. These are synthetic, made as it describes, with variance 0.25.
    """
    design = hadamard(32)[:, 1:].astype(float)
    data = pd.DataFrame(design, columns=[f"x{i}" for i in range(1, 32)])
    data["y"] = design @ MODEL_6_TRUE + np.random.default_rng(6).normal(0, 0.5, 32)
    main = [1.2, *range(2, 32)]
    return _keywords(with_all_products, (main if rising else main[::-1]) + [1] * len(_PAIRS), data)


def example_4_1():
    """Only ratios of the three parameters are determined. Starts and data are synthetic."""
    return _synthetic(lambda p, x: [p[0] / (p[1] * x[0] + p[2])], [2.3, 0.7, 1.9])


def example_4_2(theta_2=1e10):
    """A huge theta[2] leaves only theta[1] / theta[2]; a tiny one has no effect. Synthetic."""
    return _synthetic(lambda p, x: [p[0] / (p[1] * x[0] + 1)], [2.3, theta_2])


def example_4_3():
    """The design has x1 = x2, so only the parameters' sum is determined. Data of example 4.6."""
    data = pd.DataFrame({"x1": [1.0, 2, 3], "x2": [1.0, 2, 3], "y": [3.01, 5.98, 8.95]})
    return _keywords(linear, [0.5, 2.3], data)


def example_4_4():
    """The model itself holds only the sum, so every prediction is safe. Data of example 4.6."""
    data = example_4_3()["data"].drop(columns="x2")
    return _keywords(lambda p, x: linear(p, [x[0], x[0]]), [0.5, 2.3], data)


example_4_5 = example_4_6 = example_4_3  # the same problem, asked about its predictions


def _synthetic(equations, values):
    x = np.arange(1.0, 7.0)
    return _keywords(equations, values, pd.DataFrame({"x1": x, "y": equations(values, [x])[0]}))


def _keywords(equations, starts, data, bounds=None):
    inputs, outputs = ([name for name in data if name[0] == letter] for letter in "xy")
    m = pyo.ConcreteModel()
    m.theta = pyo.Var(range(1, len(starts) + 1), initialize=lambda m, i: float(starts[i - 1]))
    m.theta.fix()
    for parameter, limits in zip(m.theta.values(), bounds or (), strict=False):
        parameter.bounds = limits
    m.x = pyo.Param(
        range(1, len(inputs) + 1),
        initialize=dict(enumerate(map(float, data[inputs].iloc[0]), 1)),
        mutable=True,
    )
    m.y = pyo.Var(range(1, len(outputs) + 1), initialize=1.0)
    sides = equations(list(m.theta.values()), list(m.x.values()))
    m.equations = pyo.Constraint(m.y.index_set(), rule=lambda m, i: m.y[i] == sides[i - 1])
    return {
        "model": m,
        "data": data,
        "parameters": theta(*m.theta),
        "outputs": {name: f"y[{i}]" for i, name in enumerate(outputs, 1)},
        "inputs": {name: f"x[{i}]" for i, name in enumerate(inputs, 1)},
    }
