"""Choosing the route: the stencil where the model is one DAE, and otherwise the general one."""

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.general.layouts import DynamicLayout, SteadyLayout
from pyomo_ident.transcription.general.parmest_layout import ParmestLayout
from pyomo_ident.transcription.general.route import GeneralRoute
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.stencil.clock import NotAStencilError
from pyomo_ident.transcription.stencil.dae import build_stencil
from pyomo_ident.transcription.stencil.route import StencilRoute
from pyomo_ident.transcription.stencil.tracing import Tracer
from pyomo_ident.transcription.structure import DegreesOfFreedomError
from pyomo_ident.transcription.timeline import is_discretised, open_domains


def transcribe(spec: Specification) -> Route:
    """Return the problem's route, which is built once and then kept with the problem."""
    if "route" not in spec.cache:
        build = _separate if spec.models else _steady if spec.time is None else _dynamic
        spec.cache["route"] = build(spec)
    return spec.cache["route"]


def _separate(spec: Specification) -> Route:
    layout = ParmestLayout(spec)
    return GeneralRoute(spec, layout, layout.block_names, meshed=layout.meshed)


def _steady(spec: Specification) -> Route:
    if spec.mesh.route == "stencil":
        raise ModelError("The stencil route is for dynamic problems, and this one has no time.")
    layout = SteadyLayout(spec)
    return GeneralRoute(spec, layout, layout.block_names, halvable=bool(open_domains(spec.model)))


def _dynamic(spec: Specification) -> Route:
    assert spec.time is not None
    stencil, tracer, obstacle = None, None, None
    try:
        tracer = Tracer(spec)
        end = float(spec.measurements.times.max(initial=tracer.start))
        stencil = StencilRoute(spec, build_stencil(spec, tracer, end))
    except (NotAStencilError, DegreesOfFreedomError) as error:
        obstacle = error
    as_it_stands = spec.mesh.route == "auto" and is_discretised(spec.time.find(spec.model))
    if stencil is not None and spec.mesh.route != "general" and not as_it_stands:
        return stencil
    if spec.mesh.route == "stencil":
        raise ModelError(f"The stencil route cannot take this model: {obstacle}")

    layout = DynamicLayout(spec, sorted(tracer.compared) if tracer else [])
    try:
        return GeneralRoute(
            spec,
            layout,
            layout.block_names,
            halvable=not layout.fixed or bool(open_domains(spec.model)),
            meshed=True,
            reference=stencil if layout.fixed else None,
            notes=layout.notes,
        )
    except DegreesOfFreedomError:
        if isinstance(obstacle, DegreesOfFreedomError):
            raise obstacle from None  # The same fault, named without the mesh's points.
        raise
