"""Figures of how the model meets the data. Each draws a table of `tables` into a figure."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.reporting import style

_CROWDED = 400  # Points in a panel, past which they are drawn small and as an image.


def _outputs(table: pd.DataFrame) -> list[str]:
    return list(table["output"].unique())


def _dots(axes: Any, x: Any, y: Any, colour: str) -> Any:
    crowded = len(x) > _CROWDED
    size, alpha = (2, 0.35) if crowded else (4, 0.9)
    return axes.plot(x, y, "o", ms=size, mew=0, alpha=alpha, color=colour, rasterized=crowded)[0]


def _measured(axes: Any, data: pd.DataFrame, times: pd.Series, colour: str) -> Any:
    """Draw measurements as dots, steady states as squares and detection limits as triangles."""
    x, y = style.drawable(data["x"], times), data["measured"].to_numpy()
    censored = data["censored"].to_numpy(bool) if "censored" in data else np.zeros(len(x), bool)
    steady = np.isinf(data["x"].to_numpy()) & ~censored
    for chosen, marker, face in ((censored, "v", "none"), (steady, "s", colour)):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker, ms=4, mew=0.8, mfc=face, color=colour)
    return _dots(axes, x[~(censored | steady)], y[~(censored | steady)], colour)


def _bars(axes: Any, curve: pd.DataFrame, colour: str) -> None:
    if len(curve):
        axes.vlines(curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.4)
        axes.plot(curve["x"], curve["predicted"], "_", color=colour)


def _label_x(figure: Any, axes: dict[str, Any], x: pd.Series, label: str) -> None:
    figure.supxlabel(style.plain(label), fontsize="medium")
    if style.spans_decades(x):
        for each in axes.values():
            each.set_xscale("log")


def fits(figure: Any, measurements: pd.DataFrame, curves: pd.DataFrame, x_label: str) -> None:
    experiments, handles = list(curves["experiment"].unique()), {}
    axes = style.panels(figure, _outputs(measurements))
    for output, panel in axes.items():
        for number, experiment in enumerate(experiments):
            data, curve = (
                table[
                    (table["output"] == output) & (table["experiment"] == experiment)
                ].sort_values("x")
                for table in (measurements, curves)
            )
            colour = style.colour(number)
            handles[experiment] = _measured(panel, data, curves["x"], colour)
            steady, curve = curve[np.isinf(curve["x"])], curve[np.isfinite(curve["x"])]
            _bars(panel, steady.assign(x=style.drawable(steady["x"], curves["x"])), colour)
            if x_label == "row" or curve["x"].nunique() < 2:  # Nothing joins these points.
                _bars(panel, curve, colour)
                continue
            panel.plot(curve["x"], curve["predicted"], lw=1.3, color=colour)
            panel.margins(y=0.1)
            limits = panel.dataLim.frozen()  # A very wide band must not flatten the data.
            panel.fill_between(
                curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0
            )
            panel.dataLim.set(limits)
        panel.autoscale_view()
        if style.spans_decades(measurements["measured"][measurements["output"] == output]):
            panel.set_yscale("log")
    _label_x(figure, axes, measurements["x"], x_label)
    if (count := measurements["experiment"].nunique()) > 1:
        title = (
            "Experiment"
            if count == len(experiments)
            else f"{len(experiments)} of {count}\nexperiments"
        )
        style.legend(figure, handles, title)


def residuals(figure: Any, measurements: pd.DataFrame, x_label: str) -> None:
    axes = style.panels(figure, _outputs(measurements), height=1.9)
    for output, panel in axes.items():
        own = measurements[measurements["output"] == output]
        panel.axhspan(-2, 2, color=style.MUTED, alpha=0.2, lw=0)
        panel.axhline(0, color=style.MUTED, lw=0.8)
        _dots(panel, style.drawable(own["x"], measurements["x"]), own["misfit"], style.CHOSEN)
    _label_x(figure, axes, measurements["x"], x_label)
    figure.supylabel("residual / sigma", fontsize="medium")


def parity(figure: Any, measurements: pd.DataFrame) -> None:
    for output, panel in style.panels(figure, _outputs(measurements)).items():
        own = measurements[measurements["output"] == output]
        both = own[["measured", "predicted"]].to_numpy()
        ends = [np.nanmin(both), np.nanmax(both)]
        panel.plot(ends, ends, color=style.MUTED, lw=0.8)
        _dots(panel, own["predicted"], own["measured"], style.CHOSEN)
        if style.spans_decades(both.ravel()):
            panel.set(xscale="log", yscale="log")
    figure.supxlabel("predicted", fontsize="medium")
    figure.supylabel("measured", fontsize="medium")


def sensitivities(figure: Any, table: pd.DataFrame, x_label: str) -> None:
    axes, handles = style.panels(figure, _outputs(table), height=2.2), {}
    for output, panel in axes.items():
        panel.axhline(0, color=style.MUTED, lw=0.8)
        for number, name in enumerate(table["parameter"].unique()):
            own = table[(table["output"] == output) & (table["parameter"] == name)].sort_values("x")
            line = "." if x_label == "row" else ".-"
            options = {
                "lw": 1.1,
                "ms": 3,
                "color": style.colour(number),
                "rasterized": len(own) > _CROWDED,
            }
            handles[name] = panel.plot(
                style.drawable(own["x"], table["x"]), own["value"], line, **options
            )[0]
    _label_x(figure, axes, table["x"], x_label)
    figure.supylabel("(dy/dp) p / sigma", fontsize="medium")
    style.legend(figure, handles)
