"""How the objective written into a parmest experiment weights its data, compared with the fit.

Near the measured values, a misfit is sum(w (y - measured)^2). So each weight w is half the change
in the objective's gradient when every output moves off its measurement, over that move.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Objective, Var
from pyomo.core.expr import differentiate, replace_expressions

from pyomo_ident.problem.labels import Reading

_MOVE = 1e-5  # Relative. Small, so that a logarithmic misfit is still quadratic.
_SAME = 1.02  # Weights within this factor of each other are only rounded differently.


def on_own_objectives(models: Sequence[Any], readings: Sequence[list[Reading]]) -> list[str]:
    """Return a note if the models' objectives are misfits with other weights than the fit's."""
    ratios: dict[bool, list[tuple[float, str]]] = {True: [], False: []}
    for model, own in zip(models, readings, strict=True):
        measured = [r for r in own if not (r.repeats_a_setting or np.isnan(r.values).all())]
        for reading, weight in zip(measured, _weights(model, measured), strict=False):
            unknown = bool(np.isnan(reading.sigma))
            ours = np.isfinite(reading.values).sum() / (1.0 if unknown else reading.sigma**2)
            ratios[unknown].append((weight / ours, reading.member.name))
    for group in filter(None, ratios.values()):
        (low, least), (high, most) = min(group), max(group)
        if high > _SAME * low:
            how = f"weights {most} {high / low:.3g} times as much against" if low else "leaves out"
            return [
                f"The models' own objective is ignored, and it weights the data differently: it "
                f"{how} {least}{' in another experiment' * (least == most)}, compared with this "
                "fit. To use its weights, set each measurement_error to 1 / sqrt(weight)."
            ]
    return []


def _weights(model: Any, readings: list[Reading]) -> Sequence[float]:
    """Return each output's weight, or nothing if the model has no objective that is a misfit."""
    objectives = list(model.component_data_objects(Objective, active=True))
    objective = objectives[0] if objectives else model.component("SecondStageCost")
    if objective is None or not readings:
        return ()
    outputs = Var(range(len(readings)))
    outputs.construct()
    stand_ins = {}
    for output, reading in zip(outputs.values(), readings, strict=True):
        stand_ins[id(member := reading.member)] = output
        while getattr(member, "is_named_expression_type", bool)():
            stand_ins[id(member := member.expr)] = output
    centre = np.array([np.nanmean(reading.values) for reading in readings])
    move = _MOVE * np.where(centre, np.abs(centre), np.abs(centre).max() or 1.0)
    gradients = []
    try:
        misfit = replace_expressions(objective.expr, stand_ins)
        for point in (centre + move, centre - move):
            outputs.set_values(dict(enumerate(point.tolist())))
            gradients.append(np.array(differentiate(misfit, wrt_list=list(outputs.values()))))
    except Exception:  # It is not used, so it need not have a value.
        return ()
    change, slope = np.abs(gradients[0] - gradients[1]), np.abs(gradients[0] + gradients[1])
    # A cost or a yield has no minimum near the data. Data that were rounded leave a small slope.
    is_misfit = (change > 0) & (_MOVE * slope < 0.01 * change)
    return (change / (4 * move)).tolist() if is_misfit.any() else ()
