"""Margins from the number of letters in a figure's labels.

Matplotlib's constrained layout measures every label twice and draws the figure once more, which
was half of the time of a whole small study. All lengths here are in inches.
"""

from typing import Any

_LETTER, _LINE, _TICK, _GAP = 0.078, 0.2, 0.12, 0.12
_LEGEND_MARK = 0.6


def set_margins(figure: Any) -> None:
    """Lay out a plain grid of axes. Any other figure keeps its constrained layout."""
    specs = [axes.get_subplotspec() for axes in figure.axes]
    if not specs or None in specs or any(axes.images for axes in figure.axes):
        return
    (rows, columns), (width, height) = specs[0].get_geometry()[:2], figure.get_size_inches()
    left, below, above = (max(each) for each in zip(*map(_room, figure.axes), strict=True))
    legends = [[*each.texts, each.get_title()] for each in figure.legends]
    letters = [
        len(line) for each in legends for text in each for line in text.get_text().split("\n")
    ]
    right = 2 * _GAP + (_LEGEND_MARK + 1.15 * _LETTER * max(letters) if letters else 0.0)
    first = left + 1.5 * _LINE * bool(figure.get_supylabel())
    bottom = below + 1.2 * _LINE * bool(figure.get_supxlabel())
    top = above + 1.5 * _LINE * bool(figure.get_suptitle())
    across = (width - first - right - (columns - 1) * (left + _GAP)) / columns
    down = (height - bottom - top - (rows - 1) * (below + above)) / rows
    if min(across, down) < 0.5:
        return
    figure.set_layout_engine(None)
    for axes, spec in zip(figure.axes, specs, strict=True):
        x = first + spec.colspan.start * (across + left + _GAP)
        y = bottom + (rows - 1 - spec.rowspan.start) * (down + below + above)
        axes.set_position([x / width, y / height, across / width, down / height])
        # A title whose height is given is not measured either. It must clear a factor like 1e-5.
        lift = 0.7 * _LINE / down * bool(axes.yaxis.get_major_formatter().get_offset())
        axes.set_title(axes.get_title("left"), loc="left", fontsize="medium", y=1 + lift)


def _room(axes: Any) -> tuple[float, float, float]:
    """Return what the labels need to the left of some axes, below them, and above them."""
    labels, factors = [], []
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() != "linear":  # Powers of ten would load the parser of mathematics.
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(lambda *_: "")
        formatter = axis.get_major_formatter()
        labels = formatter.format_ticks(axis.get_majorticklocs())
        factors.append(bool(formatter.get_offset()))
    left = _TICK + _GAP / 2 + _LETTER * max(map(len, labels), default=0)
    below = _TICK + _LINE * (0.8 + (bool(axes.get_xlabel()) or factors[0]))
    above = _GAP + _LINE * (bool(axes.get_title("left")) + 0.7 * factors[1])
    return left + _LINE * bool(axes.get_ylabel()), below, above
