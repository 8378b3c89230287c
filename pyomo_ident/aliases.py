"""Answering to the names under which other packages ask for IPOPT."""

from typing import Any

from pyomo.opt import SolverFactory

_NAMES = ("ipopt", "ipopt_v2")


class _Aliases:
    """Gives the names back when a `with` block ends."""

    def __init__(self) -> None:
        self._earlier = {
            name: (SolverFactory.get_class(name), SolverFactory.doc(name))
            for name in _NAMES
            if name in SolverFactory
        }

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_exception: object) -> None:
        for name in _NAMES:
            SolverFactory.unregister(name)
        for name, (solver, doc) in self._earlier.items():
            SolverFactory.register(name, doc)(solver)

    def __repr__(self) -> str:
        return f"<ident_ipopt answers to {' and '.join(_NAMES)}>"


def use_as_ipopt() -> _Aliases:
    """Make ``SolverFactory("ipopt")`` and ``SolverFactory("ipopt_v2")`` give `ident_ipopt`.

    IDAES's initialisers, parmest and Pyomo.DoE then run with no executable. Called alone, it
    lasts for good. As ``with use_as_ipopt():`` it lasts for the block, in every thread.
    """
    import pyomo.environ  # noqa: F401 (it would register Pyomo's own solvers over these later)

    aliases = _Aliases()
    ours: Any = SolverFactory.get_class("ident_ipopt")
    for name in _NAMES:
        SolverFactory.register(name, SolverFactory.doc("ident_ipopt"))(ours)
    return aliases
