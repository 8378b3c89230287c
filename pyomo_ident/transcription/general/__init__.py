"""The general route: any Pyomo model, as Pyomo builds it on a mesh."""
