"""The plot of a design: its inputs' profiles, and its samples at the values that are expected."""

from typing import Any

import pandas as pd

from pyomo_ident.reporting import style

_LINES = {"hold": "steps-post", "linear": "default"}


def profiles(figure: Any, table: pd.DataFrame) -> None:
    """Draw a panel for each input and output, with a colour for each experiment."""
    table = table.astype({"quantity": str, "experiment": str})
    axes, handles = style.panels(figure, list(table["quantity"].unique())), {}
    for number, (label, run) in enumerate(table.groupby("experiment", sort=False)):
        colour = style.colour(number)
        for name, cells in run.sort_values("x", kind="stable").groupby("quantity"):
            if name not in axes:
                continue
            x, values, how = cells["x"].tolist(), cells["value"].tolist(), cells["how"].iloc[0]
            if how in _LINES:  # The first and last values hold beyond their rows.
                course = [min(run["x"]), *x, max(run["x"])], [values[0], *values, values[-1]]
                axes[name].plot(*course, drawstyle=_LINES[how], color=colour)
            (handles[str(label)],) = axes[name].plot(x, values, "o", markersize=4, color=colour)
            axes[name].set_xlabel(style.plain(cells["axis"].iloc[0]), fontsize="small")
    if len(handles) > 1:
        style.legend(figure, handles, "experiment")
