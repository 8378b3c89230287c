"""What was done in each experiment, and what it set off: the inputs, the doses and the events."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.estimation.fit import Fit
from pyomo_ident.problem.declarations import DOSES
from pyomo_ident.problem.problem import specification
from pyomo_ident.reporting import style

_MOST_POINTS = 600  # Of one input in one experiment. A longer log is thinned.
_MOST_CONDITIONS = 8
_VERBS = {"add": "added", "set": "set to", "scale": "scaled by"}


def input_table(fit: Fit, experiments: list[str]) -> pd.DataFrame:
    """Return the doses and the cells of the inputs that vary in time, with `how` each acts."""
    cells, parts = specification(fit.problem).measurements, []
    for name, how in cells.how.items() if cells.time is not None else ():
        labels = np.array(list(map(str, cells.experiments)), dtype=object)[cells.experiment_of_row]
        values = cells.table.frame[name].to_numpy(dtype=float)
        table = pd.DataFrame({"experiment": labels, "input": str(name), "how": how})
        table = table.assign(x=cells.times, value=values).dropna().sort_values("x", kind="stable")
        table = table[
            table["experiment"].isin(experiments) & ((table["value"] != 0) | (how != "add"))
        ]
        runs = table.groupby("experiment", sort=False)
        if how in DOSES or runs["value"].nunique().max() > 1:
            parts += [_thinned(run) for _, run in runs]
    columns = ["experiment", "input", "how", "x", "value"]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


def _thinned(run: pd.DataFrame) -> pd.DataFrame:
    if run["how"].iloc[0] not in DOSES:
        values = run["value"]
        run = run[(values != values.shift()) | (values != values.shift(-1))]
    return run.iloc[np.unique(np.linspace(0, len(run) - 1, _MOST_POINTS).round().astype(int))]


def event_table(fit: Fit) -> pd.DataFrame:
    """Return `Fit.events`, with the experiments' labels as text."""
    return fit.events.astype({"experiment": str})


def inputs_and_events(
    figure: Any, inputs: pd.DataFrame, events: pd.DataFrame, curves: pd.DataFrame, x_label: str
) -> None:
    """Draw a panel for each input and one of the events, in the colours of the fit's `curves`."""
    experiments, handles = list(curves["experiment"].unique()), {}
    events, times = events[events["experiment"].isin(experiments)], curves["x"].to_numpy(float)
    titles = {
        name: f"{name} ({_VERBS[how]})" if how in DOSES else name
        for name, how in zip(inputs["input"], inputs["how"], strict=True)
    }
    axes = style.panels(figure, [*titles.values(), *["events"] * bool(len(events))], height=1.9)
    ends = style.drawable(np.array([times.min(), times.max()]), times)
    for number, experiment in enumerate(experiments):
        own, colour = inputs[inputs["experiment"] == experiment], style.colour(number)
        last = style.drawable(
            curves["x"][curves["experiment"] == experiment].to_numpy(float), times
        ).max()
        for name, cells in own.groupby("input", sort=False):
            if titles[name] in axes:
                x, values = (
                    style.drawable(cells["x"].to_numpy(float), times),
                    cells["value"].to_numpy(),
                )
                handles[experiment] = _input(
                    axes[titles[name]], cells["how"].iloc[0], x, values, last, colour
                )
    if "events" in axes:
        handles = _events(axes["events"], events, experiments) | handles
    for panel in axes.values():
        panel.update_datalim([(end, 0) for end in ends], updatey=False)
        panel.autoscale_view()
    figure.supxlabel(style.plain(x_label), fontsize="medium")
    if len(experiments) > 1:
        style.legend(figure, {e: handles[e] for e in experiments if e in handles}, "Experiment")


def _input(
    panel: Any, how: str, x: np.ndarray, values: np.ndarray, last: float, colour: str
) -> Any:
    if how in DOSES:
        panel.vlines(x, float(how == "scale"), values, color=colour, lw=1)
        return panel.plot(x, values, "o", ms=4, mew=0, color=colour)[0]
    x, values = np.append(x, max(last, x[-1])), np.append(values, values[-1])
    drawn = "steps-post" if how == "hold" else "default"
    return panel.plot(x, values, drawstyle=drawn, lw=1.3, color=colour)[0]


def _events(panel: Any, events: pd.DataFrame, experiments: list[str]) -> dict[str, Any]:
    conditions, handles = list(events["condition"].unique())[:_MOST_CONDITIONS], {}
    for row, condition in enumerate(conditions):
        panel.axhline(-row, color=style.MUTED, lw=0.5)
        place = {"xycoords": panel.get_yaxis_transform(), "fontsize": "small", "va": "bottom"}
        label = style.plain(condition.rpartition(" in ")[0] or condition, 34)
        panel.annotate(label, (0.02, 0.25 - row), **place)
        for experiment, own in events[events["condition"] == condition].groupby("experiment"):
            number = experiments.index(str(experiment))
            heights = [0.08 * ((len(experiments) - 1) / 2 - number) - row] * len(own)
            options = {"ms": 4, "mew": 0, "color": style.colour(number)}
            handles[str(experiment)] = panel.plot(own["time"], heights, "D", **options)[0]
    panel.set(yticks=[], ylim=(0.6 - len(conditions), 0.9))
    return handles
