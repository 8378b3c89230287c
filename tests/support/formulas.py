"""Pyomo models from formulas in text, and their problems without measured values."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_ident as ident

FUNCTIONS = {
    name: getattr(pyo, name)
    for name in ("exp", "log", "sqrt", "sin", "cos", "atan", "asin", "tanh", "Expr_if")
}


def dynamic_model(parameters, states, outputs, starts, inputs=(), algebraics=None, end=1.0):
    """`states` maps names to slopes, and `algebraics` names to (residual, guess)."""
    m, algebraics = pyo.ConcreteModel(), algebraics or {}
    m.t = ContinuousSet(bounds=(0, end))
    for name, value in parameters.items():
        m.add_component(name, pyo.Var(initialize=value))
        m.component(name).fix()
    timed = [*states, *algebraics, *(name for name in inputs if not name.endswith("0"))]
    for name in dict.fromkeys([*timed, *inputs]):
        guess = algebraics[name][1] if name in algebraics else 1.0
        m.add_component(name, pyo.Var(*[m.t] * (name in timed), initialize=guess))
    for name in states:
        m.add_component(f"d_{name}", DerivativeVar(m.component(name), wrt=m.t))
    scalars = [*parameters, *(name for name in inputs if name not in timed)]
    timed += [f"d_{name}" for name in states]

    def rule(text):
        code = compile(text, "formula", "eval")
        own = [[name for name in code.co_names if name in each] for each in (scalars, timed)]

        def value(m, t):
            known = {name: m.component(name) for name in own[0]}
            known |= {name: m.component(name)[t] for name in own[1]}
            return eval(code, FUNCTIONS | known | {"t": t})

        return value

    for name, slope in states.items():
        m.add_component(f"{name}_balance", pyo.Constraint(m.t, rule=rule(f"d_{name} == {slope}")))
        if isinstance(start := starts[name], str):
            m.add_component(f"{name}_start", pyo.Constraint(expr=rule(f"{name} == {start}")(m, 0)))
        elif start is not None:
            m.component(name)[0].fix(start)
    for name, (residual, _) in algebraics.items():
        m.add_component(f"{name}_law", pyo.Constraint(m.t, rule=rule(f"0 == {residual}")))
    for number, text in enumerate(outputs):
        m.add_component(f"out{number}", pyo.Expression(m.t, rule=rule(text)))
    return m


def dynamic_problem(parameters, states, outputs, starts, data=None, algebraics=None, **options):
    """The columns of `data` are t, run and inputs, of which those that end in 0 are constant."""
    data = pd.DataFrame({"t": [0.0, 1.0]} if data is None else data)
    doses, sigma = options.pop("doses", {}), options.pop("sigma", None)
    inputs = [name for name in data if name not in ("t", "run", *doses)]
    end = float(data["t"][np.isfinite(data["t"])].max())
    model = dynamic_model(parameters, states, outputs, starts, inputs, algebraics, end)
    labels = [f"out{number}" for number in range(len(outputs))]
    how = options.pop("how", "hold")
    return ident.Problem(
        model,
        data.assign(**dict.fromkeys(labels, np.nan)),
        options.pop("declared", list(parameters)),
        {label: ident.Output(label, sigma) for label in labels},
        {name: ident.Input(name, "hold" if name.endswith("0") else how) for name in inputs} | doses,
        time="t",
        experiment="run" if "run" in data else None,
        **options,
    )


def steady_problem(parameters, outputs, data, algebraics=None, sigma=None, **options):
    m, data, algebraics = pyo.ConcreteModel(), pd.DataFrame(data), algebraics or {}
    inputs = [name for name in data if not name.startswith("out")]
    guesses = {name: guess for name, (_, guess) in algebraics.items()}
    for name, value in (parameters | dict.fromkeys(inputs, 1.0) | guesses).items():
        m.add_component(name, pyo.Var(initialize=value))
        m.component(name).fixed = name in parameters
    known = FUNCTIONS | {each.name: each for each in m.component_objects(pyo.Var)}
    for name, (residual, _) in algebraics.items():
        m.add_component(f"{name}_law", pyo.Constraint(expr=eval(residual, known) == 0))
    for number, text in enumerate(outputs):
        m.add_component(f"out{number}", pyo.Expression(expr=eval(text, known)))
    for number, text in enumerate(options.pop("limits", [])):
        m.add_component(f"limit{number}", pyo.Constraint(expr=eval(text, known)))
    labels = [f"out{number}" for number in range(len(outputs))]
    return ident.Problem(
        m,
        data.assign(**{label: np.nan for label in labels if label not in data}),
        options.pop("declared", list(parameters)),
        {label: ident.Output(label, sigma) for label in labels},
        {name: name for name in inputs},
        **options,
    )


def published_problem(case):
    """One of the reference models, from random known initial states and with stepped inputs."""
    random = np.random.default_rng(1)
    values, starts = (
        {name: random.uniform(0.5, 1.5) for name in case[key]} for key in ("parameters", "states")
    )
    data = {"t": np.linspace(0, 1, 6)} | {u: random.uniform(0.5, 1.5, 6) for u in case["inputs"]}
    return dynamic_problem(values, case["states"], list(case["outputs"].values()), starts, data)


def random_network(seed):
    """A few species with first-order, second-order and saturating steps, and few outputs."""
    random = np.random.default_rng(seed)
    names = [f"x{letter}" for letter in "abc"[: random.integers(2, 4)]]
    slopes, values = dict.fromkeys(names, "0"), {}

    def parameter():
        values[name := f"k{len(values)}"] = random.uniform(0.5, 2.0)
        return name

    steps = [*pairwise(names), (names[-1], ""), random.choice(names, 2)]
    for source, target in steps[: len(steps) - random.integers(3)]:
        other = random.choice(names, p=None if random.random() < 0.3 else np.eye(len(names))[0])
        laws = ["", f"*{other}", "/({} + " + source + ")", "*exp(-{}*" + other + ")", "*{}"]
        law = random.choice(laws)
        rate = f"{parameter()}*{source}" + (law.format(parameter()) if "{}" in law else law)
        slopes[source] += f" - {rate}"
        if target and target != source:
            slopes[target] += f" + {rate}"
    outputs = [
        f"{parameter()}*" * (random.random() < 0.4) + name
        for name in random.choice(names, random.integers(1, 3), replace=False)
    ]
    starts = {name: random.choice([0.0, random.uniform(1, 2)], p=[0.3, 0.7]) for name in names}
    starts[names[0]] = parameter() if random.random() < 0.4 else 1.5
    return values, slopes, outputs, starts


def numerical_null_space(values, slopes, outputs, starts):
    """The singular values and right vectors of dy/dlog p on dense data, by complex steps."""
    codes = [
        compile(f"[{', '.join(each)}]", "formula", "eval") for each in (slopes.values(), outputs)
    ]

    def column(name):
        known = {"exp": np.exp} | values | {name: values[name] * (1 + 1e-30j)}

        def at(code, x):
            return eval(code, known | dict(zip(slopes, x, strict=True)))

        start = np.array([known.get(starts[each], starts[each]) for each in slopes], complex)
        times = np.linspace(0, 2, 60) ** 2
        options = {"t_eval": times, "rtol": 1e-12, "atol": 1e-14, "max_step": 0.05}
        x = solve_ivp(lambda _, x: at(codes[0], x), (0, 4), start, "DOP853", **options).y
        return 1e30 * np.imag(at(codes[1], x)).ravel()

    return np.linalg.svd(np.column_stack([column(name) for name in values]))[1:]
