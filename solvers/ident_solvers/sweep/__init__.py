"""Radau collocation of a switched DAE, solved element by element in machine code.

`dae` and `solution` are the Python side. The other modules are the routines, which
`ident_solvers.native.routines` translates.
"""
