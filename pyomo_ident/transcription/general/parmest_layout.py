"""The general route's layout for experiments that each have a model of their own."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from pyomo.core import ComponentUID
from scipy import sparse

from pyomo_ident.errors import ModelError, listing
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.parmest import naming_experiment, time_of
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.domains import open_domains
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.general.grids import Halvings
from pyomo_ident.transcription.general.switches import Switch, jumping_switches
from pyomo_ident.transcription.square_model import Assembly, Copies, SquareModel, assemble


class ParmestLayout:
    """One square model for each experiment, on the mesh that its model has.

    It keeps no Pyomo model, so that it travels cheaply to other processes.
    """

    def __init__(self, spec: Specification) -> None:
        measurements, families = spec.measurements, dict[Hashable, int]()
        members = spec.members_of_cells()
        experiment_of_cell = measurements.experiment_of_row[measurements.rows]
        order = np.argsort(experiment_of_cell, kind="stable")
        counts = np.bincount(experiment_of_cell, minlength=len(measurements.experiments))
        groups, self.block_names, self.meshed = [], [], False
        self.switches: list[Switch] = []
        for number, cells in enumerate(np.split(order, np.cumsum(counts)[:-1])):
            if not len(cells):
                continue
            label = measurements.experiments[number]
            symbolic_time = time_of(spec.models[label])
            time = None if symbolic_time is None else Address(ComponentUID(symbolic_time))
            with naming_experiment(label):
                own = replace(spec, model=spec.models[label], time=time)
                square_model, switches = _square_model(
                    own, [members[cell] for cell in cells], families
                )
            self.switches += switches
            groups.append(Copies(square_model, spec.parameters.slots[[number]], np.empty((1, 0))))
            self.block_names.append(f"experiment {label}")
            self.meshed |= (
                symbolic_time is not None and "scheme" in symbolic_time.get_discretization_info()
            )
        pick = sparse.csr_array((np.ones(len(order)), (order, np.arange(len(order)))))
        self._assembly = assemble(groups, len(spec.parameters.names), pick)

    def __call__(self, halvings: Halvings) -> Assembly:
        return self._assembly


def _square_model(
    spec: Specification, members: list[object], families: dict[Hashable, int]
) -> tuple[SquareModel, list[Switch]]:
    if domains := open_domains(spec.model):
        raise ModelError(
            f"{listing(domain.name for domain in domains)} is not discretised. Discretise it in "
            "get_labeled_model(), as parmest needs; or give the model and its data to Problem, "
            "which chooses the mesh."
        )
    translator = Translator(spec, None, {}, families)
    formulas = translator.formulas(members)
    return translator.translation(formulas).square_model, jumping_switches(
        spec, translator.time_domain, formulas
    )
