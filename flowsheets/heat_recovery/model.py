"""A feed preheater with a bypass, at steady state. See README.md."""

import pyomo.environ as pyo

CP_FEED, CP_PRODUCT = 4.0, 2.5  # kJ/(kg K)
DESIGN_FLOW = 15.0  # kg/s through the exchanger


def build() -> pyo.ConcreteModel:
    """Return the model. Flows are in kg/s, temperatures in degrees Celsius, and the duty in kW."""
    m = pyo.ConcreteModel("Heat recovery with a biased meter")
    m.UA = pyo.Var(initialize=30.0, bounds=(0, None))  # kW/K at the design flow
    m.exponent = pyo.Var(initialize=0.8)

    flows = {"feed": 20, "bypass": 5, "through": 15, "mixed": 20, "product": 15}
    m.F = pyo.Var(list(flows), initialize=flows, bounds=(0, None))
    temperatures = {"feed": 25, "heated": 70, "mixed": 60, "product": 150, "cooled": 80}
    m.T = pyo.Var(list(temperatures), initialize=temperatures)
    m.duty = pyo.Var(initialize=2700.0)

    F, T = m.F, m.T
    cold, hot = CP_FEED * F["through"], CP_PRODUCT * F["product"]
    conductance = m.UA * (F["through"] / DESIGN_FLOW) ** m.exponent
    # In counterflow, the ends' temperature differences are in the ratio exp(UA (1/hot - 1/cold)).
    ratio = pyo.exp(conductance * (1 / hot - 1 / cold))

    m.splitter = pyo.Constraint(expr=F["feed"] == F["through"] + F["bypass"])
    m.mixer = pyo.Constraint(expr=F["mixed"] == F["through"] + F["bypass"])
    m.mixing = pyo.Constraint(
        expr=F["mixed"] * T["mixed"] == F["through"] * T["heated"] + F["bypass"] * T["feed"]
    )
    m.cold_side = pyo.Constraint(expr=m.duty == cold * (T["heated"] - T["feed"]))
    m.hot_side = pyo.Constraint(expr=m.duty == hot * (T["product"] - T["cooled"]))
    m.transfer = pyo.Constraint(
        expr=T["product"] - T["heated"] == ratio * (T["cooled"] - T["feed"])
    )
    return m
