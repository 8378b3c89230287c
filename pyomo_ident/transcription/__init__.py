"""From a Pyomo model to one sparse system of equations in CasADi, by either of two routes."""
