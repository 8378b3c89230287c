"""What every plot shares: colours, panels, and labels that stay plain text."""

import math
import re
from typing import Any

import numpy as np

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
CHOSEN, ALERT, MUTED = COLOURS[0], COLOURS[1], "#a8a8a8"
MOST_PANELS = 24
WIDTH = 9.0


def plain(text: object, longest: int = 40) -> str:
    """Return a user's text as a label: no mathematics, no control characters, not too long."""
    label = re.sub(r"[\x00-\x1f\x7f]", " ", str(text))
    if len(label) > longest:
        label = f"{label[: longest // 2 - 1]}…{label[-longest // 2 :]}"
    return label.replace("$", r"\$")


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def single(figure: Any, height: float = 3.2, width: float = WIDTH) -> Any:
    """Return the one pair of axes of a figure."""
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return _tidied(figure.add_subplot())


def panels(figure: Any, names: list[str], height: float = 2.5) -> dict[str, Any]:
    """Return titled axes for each name, or for as many as a page can take."""
    shown = names[:MOST_PANELS]
    columns = 1 if len(shown) == 1 else 2 if len(shown) in (2, 4) else 3 if len(shown) < 13 else 4
    rows = math.ceil(len(shown) / columns)
    figure.set_size_inches(WIDTH, rows * height * (0.8 if columns == 4 else 1) + 0.8)
    figure.set_layout_engine("constrained")
    if len(names) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(names)}", fontsize="medium")
    axes = {name: _tidied(figure.add_subplot(rows, columns, i)) for i, name in enumerate(shown, 1)}
    for name, each in axes.items():
        each.set_title(plain(name, 96 // columns), loc="left", fontsize="medium")
    return axes


def legend(figure: Any, handles: dict[str, Any], title: str | None = None) -> None:
    """Put one legend beside the panels."""
    labels = [f" {plain(label, 24)}" for label in handles]  # A leading "_" would hide a label.
    figure.legend(handles.values(), labels, loc="outside right upper", title=title, frameon=False)


def drawable(x: Any, among: Any) -> np.ndarray:
    """Return times with the infinite ones, of steady states, just outside those `among` others."""
    others = np.asarray(among, dtype=float)
    finite = others[np.isfinite(others)] if np.isfinite(others).any() else np.zeros(1)
    margin = 0.08 * (np.ptp(finite) or 1.0)
    return np.nan_to_num(
        np.asarray(x, dtype=float),
        nan=np.nan,
        neginf=finite.min() - margin,
        posinf=finite.max() + margin,
    )


def spans_decades(values: Any, decades: float = 3) -> bool:
    """Whether values are positive and spread so widely that they need a logarithmic axis."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    if not (len(finite) and finite.min() > 0):
        return False
    return bool(finite.max() > 10**decades * finite.min() and np.median(finite) < finite.max() / 10)


def _tidied(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    return axes
