"""Grids in space that the model came with, and their error.

Where the rules allow it, such a grid's equations are set aside, and each of its intervals becomes
an element of our own collocation. The change in the predictions is then the grid's error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Var
from pyomo.dae import ContinuousSet

from pyomo_ident.errors import IdentError, listing
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.declarations import Mesh
from pyomo_ident.problem.integrals import integrals_of
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import derivative_variables, is_discretised, order_in
from pyomo_ident.transcription.domains import (
    forget_discretisation,
    is_hand_made,
    links_points,
    open_domains,
)
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.system import State

_LARGEST_CHECKED = 40_000  # Variables of one experiment, past which a check would take minutes.


def user_grids(model: Block, time: Any) -> list[ContinuousSet]:
    """Return the sets other than `time` whose points stand for a continuum, and are not ours."""
    used = {id(s) for each in derivative_variables(model) for s in each.get_continuousset_list()}
    used |= {id(each.get_continuousset()) for each in integrals_of(model)}
    return [
        domain
        for domain in model.component_objects(ContinuousSet, active=True)
        if domain is not time
        and ((is_discretised(domain) and id(domain) in used) or is_hand_made(model, domain))
    ]


def on_unjoined_slopes(model: Block) -> list[str]:
    """Name the second derivatives that dae.collocation has left without a unique solution."""
    names = [
        derivative.name
        for derivative in derivative_variables(model)
        for domain in {id(each): each for each in derivative.get_continuousset_list()}.values()
        if order_in(derivative, domain) == 2
        and "LAGRANGE" in (info := domain.get_discretization_info()).get("scheme", "")
        and info["nfe"] > 1
        and derivative.parent_block().component(f"{derivative.local_name}_disc_eq") is not None
        and not links_points(model, domain)
    ]
    note = (
        f"{listing(names)} is a second derivative that Pyomo's dae.collocation has discretised "
        "without joining the slopes of neighbouring elements, so the results do not solve the "
        "differential equation. Leave the model undiscretised, use finite differences, or give the "
        "first derivative a Var of its own and differentiate that."
    )
    return [note] if names else []


class GridCheck:
    """Measures the error of the user's grids. Nothing is built until it is asked for.

    Parameters
    ----------
    build
        Returns the general route of a specification.
    """

    def __init__(self, spec: Specification, build: Callable[[Specification], Route]) -> None:
        self._spec, self._build = spec, build
        self._routes: list[Route] | None = None

    def errors(self, state: State) -> np.ndarray | None:
        """Return what the grids add to each prediction, or None if that is not known."""
        try:
            if self._routes is None:
                self._routes = []  # Stays so if they cannot be built.
                self._routes = [self._build(spec) for spec in self._specifications()]
            found = [_predictions(route, state.values) for route in self._routes]
        except IdentError:
            return None
        return [*found, state.best][1] - found[0] if found else None

    def _specifications(self) -> list[Specification]:
        """Return the problem on our collocation and, where both need a mesh of ours, as it is."""
        spec = self._spec
        if spec.models:
            return []
        model = private_copy(spec.model)
        time = None if spec.time is None else spec.time.find(model)
        grids, has_our_mesh = user_grids(model, time), bool(open_domains(model))
        has_our_mesh |= time is not None and not is_discretised(time)
        # The same order as the user's on shorter elements, or a higher one than differences have.
        points = min(max(2, *(each.get_discretization_info().get("ncp", 0) for each in grids)), 9)
        spec = replace(spec, mesh=Mesh(route="general", points=points, refine=False))
        size = sum(map(len, model.component_objects(Var))) * (points + 1) ** len(grids)
        if time is not None and not is_discretised(time):
            size *= 2 * (10 + len(np.unique(spec.measurements.times))) / len(time)
        if size > _LARGEST_CHECKED or not all(map(is_discretised, grids)):
            return []
        for domain in grids:
            forget_discretisation(model, domain)
            domain.get_discretization_info().clear()
            domain._fe = list(domain)
        return [replace(spec, model=model), *[spec] * has_our_mesh]


def _predictions(route: Route, values: np.ndarray) -> np.ndarray:
    return route.linearise(values, np.empty(0), route.guess(values)).predictions
