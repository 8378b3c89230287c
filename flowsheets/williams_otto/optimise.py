"""From the data to the best feed and cooling profile: python optimise.py [SAMPLES]."""

import sys
from pathlib import Path
from runpy import run_path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ident as pi

FOLDER = Path(__file__).parent
STAGES = range(5)  # The controls are constant for 200 s each.
PRICES = {"P": 5.0, "E": 0.1}  # For each kg.


def operation(elements: int = 25) -> pyo.ConcreteModel:
    """Return the reactor with its revenue and its limits. `elements` is a multiple of 5."""
    m = run_path(str(FOLDER / "model.py"))["build"]()
    end, length = m.t.last(), m.t.last() // len(STAGES)
    m.t.update(range(0, end, end // elements))
    m.t._fe = sorted(m.t)  # Otherwise Pyomo.DAE keeps the elements that the set was built with.
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)

    m.feed = pyo.Var(STAGES, bounds=(0, 5.784), initialize=3.0)
    m.jacket = pyo.Var(STAGES, bounds=(20, 100), initialize=50.0)
    m.controls = pyo.ConstraintList()
    for t in m.t:
        stage = sum(t > length * later for later in STAGES[1:])
        for control, level in ((m.F[t], m.feed[stage]), (m.Tw[t], m.jacket[stage])):
            control.unfix()
            m.controls.add(control == level)

    m.hottest = pyo.Constraint(m.t.get_finite_elements()[1:], rule=lambda m, t: m.T[t] <= 70)
    m.full = pyo.Constraint(expr=m.V[end] <= 5)
    revenue = sum(price * m.component(name)[end] for name, price in PRICES.items())
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


def best_operation(fit: Any, samples: int = 0) -> pi.Optimum:
    """Optimise. The parameters that stay fixed started 5% off, so that is their deviation."""
    decisions = ["feed", "jacket"]
    return pi.optimize(fit, operation(), decisions, fixed_relative_sd=0.05, samples=samples, seed=0)


def outcome(problem: pi.Problem, values: Any, best: pi.Optimum) -> tuple[float, float]:
    """Integrate the reactor under the best controls. Return its revenue and highest temperature."""
    times = np.arange(0, 1001, 10)
    feed, jacket = best.decisions.value.to_numpy().reshape(2, -1)[:, np.minimum(times // 200, 4)]
    run = pi.simulate(problem, values, data=pd.DataFrame({"time": times, "F": feed, "Tw": jacket}))
    return sum(price * run[name].iloc[-1] for name, price in PRICES.items()), run["T"].max()


if __name__ == "__main__":
    problem = pi.load_study(FOLDER / "study.toml").problem
    fit = pi.estimate(problem, ["MB", "b1", "b2", "b3", "rho"])
    best = best_operation(fit, int(sys.argv[1]) if sys.argv[1:] else 0)
    print(fit.summary(), best.summary(), sep="\n\n", end="\n\n")
    truth = run_path(str(FOLDER / "make_data.py"))["TRUE"]
    for name, values in (("estimates", fit.values), ("true values", truth)):
        revenue, hottest = outcome(problem, values, best)
        print(f"Integrated at the {name}: revenue {revenue:.1f}, at most {hottest:.2f} degrees.")
