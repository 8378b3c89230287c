"""A reconciliation in the report: the verdict on the meters, and each reading against its value."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import listing
from pyomo_ident.reconciliation.result import Reconciliation
from pyomo_ident.reporting import style

_MOST_METERS, _MOST_READINGS = 60, 300  # In the figure, and of each meter in it.


def on_meters(result: Reconciliation) -> Iterator[str]:
    """Say which meters are suspect, and what the readings leave unchecked or open."""
    yield result._headline()
    for fault in result.faults.head(10).itertuples():
        others = f" The data cannot tell it from {listing(fault.alternatives)}."
        yield (
            f"{fault.meter} reads {abs(fault.size):.3g} ± {fault.std_error:.2g} too "
            f"{'high' if fault.size > 0 else 'low'} ({fault.where})."
            + others
            * bool(fault.alternatives)
        )
    yield from (each for each in result.warnings if each not in result.fit.warnings)


def adjustment_table(result: Reconciliation) -> pd.DataFrame:
    """Return how far each reading lies from its reconciled value. Long series are thinned."""
    readings = result.measurements
    table = pd.DataFrame(
        {
            "meter": readings.index.get_level_values("output").map(str),
            "adjustment": ((readings.measured - readings.reconciled) / readings.sigma).to_numpy(),
            "suspect": readings.suspect.to_numpy(),
        }
    )
    series = table.groupby(["meter", "suspect"], sort=False)
    stride = np.ceil(series["adjustment"].transform("size") / _MOST_READINGS)
    return table[series.cumcount() % stride == 0].reset_index(drop=True)


def adjustments(figure: Any, table: pd.DataFrame) -> None:
    """Draw each meter's readings on a line of their own, with the suspects' lines first."""
    blamed = table.groupby("meter", sort=False)["suspect"].any()
    names = list(blamed.sort_values(ascending=False, kind="stable").index[:_MOST_METERS])
    axes, shown = style.single(figure, 1.0 + 0.22 * len(names)), table[table["meter"].isin(names)]
    axes.axvspan(-2, 2, color=style.MUTED, alpha=0.2, lw=0)
    axes.axvline(0, color=style.MUTED, lw=0.8)
    handles = {}
    for suspect, own in shown.groupby("suspect"):
        colour, label = (style.ALERT, "suspect") if suspect else (style.CHOSEN, "sound")
        places = own["meter"].map(names.index)
        options = {"ms": 4, "mew": 0, "alpha": 0.6, "rasterized": len(own) > _MOST_READINGS}
        handles[label] = axes.plot(own["adjustment"], places, "o", color=colour, **options)[0]
    axes.set_yticks(range(len(names)), map(style.plain, names))
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="(measured - reconciled) / sigma")
    style.legend(figure, handles)
