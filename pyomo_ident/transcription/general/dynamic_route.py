"""Choosing how the general route takes a dynamic problem."""

import numpy as np

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import is_discretised
from pyomo_ident.transcription.general.dynamic_layout import DynamicLayout
from pyomo_ident.transcription.general.event_route import EventRoute
from pyomo_ident.transcription.general.layouts import DiscretisedLayout
from pyomo_ident.transcription.general.route import GeneralRoute
from pyomo_ident.transcription.general.rule_changes import rule_changes
from pyomo_ident.transcription.general.switches import on_unlocated
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.user_grids import on_unjoined_slopes


def dynamic_route(spec: Specification, stencil: Route | None) -> Route:
    """Return the route. `stencil` checks the user's mesh, or replaces one that cannot serve."""
    assert spec.time is not None
    domain, times = spec.time.find(spec.model), spec.measurements.times
    if is_discretised(domain):
        return _on_the_users_mesh(spec, domain.name, stencil)
    changes = rule_changes(spec, float(times[np.isfinite(times)].max(initial=-np.inf)))
    layout = DynamicLayout(spec, changes.breaks, changes.marks)
    layout.look_for_switches()
    notes = [*layout.notes, *changes.notes, *on_unjoined_slopes(spec.model)]
    notes += on_unlocated(layout.spread, "lies in an Integral, or an equation that joins times")
    if layout.switches or layout.settles:
        return EventRoute(spec, layout, notes)
    return GeneralRoute(spec, layout, layout.block_names, directions=layout.directions, notes=notes)


def _on_the_users_mesh(spec: Specification, name: str, stencil: Route | None) -> Route:
    cells, may_replace = spec.measurements, stencil is not None and spec.mesh.route == "auto"
    needs = "its doses" * bool(cells.doses) or "a steady state" * (
        cells.steady_start or bool(np.isinf(cells.times).any())
    )
    if needs and not may_replace:
        raise ModelError(
            f"{name} is discretised, and a fixed mesh cannot hold {needs}. Leave it undiscretised."
        )
    if not needs:
        layout = DiscretisedLayout(spec)
        notes = [*layout.notes, *on_unjoined_slopes(spec.model)]
        route = GeneralRoute(
            spec,
            layout,
            layout.block_names,
            directions=layout.directions,
            meshed=True,
            reference=stencil,
            notes=notes,
        )
        if not (layout.switches and may_replace):
            route.notes += on_unlocated(
                layout.switches, f"is not located, since {name} is discretised"
            )
            return route
        needs = f"the moment of {next(iter(layout.switches))}"
    assert stencil is not None
    stencil.notes.append(
        f"The model's own mesh in {name} was set aside, since it cannot hold {needs}."
    )
    return stencil
