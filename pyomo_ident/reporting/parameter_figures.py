"""Figures of the choice of parameters and of their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.reporting import style

_MOST_BARS = 40
_MOST_CORRELATED = 40


def ranking(figure: Any, table: pd.DataFrame) -> None:
    shown = table.head(_MOST_BARS)
    axes = style.single(figure, 0.2 * len(shown) + 1.1)
    scores, places = shown["score"].where(np.isfinite(shown["score"])), np.arange(len(shown))
    axes.barh(places, scores.fillna(0), color=np.where(shown["chosen"], style.CHOSEN, style.MUTED))
    axes.set_yticks(places, [style.plain(name) for name in shown["parameter"]])
    axes.set_ylim(len(shown) - 0.4, -0.6)
    if len(positive := scores[scores > 0]) and positive.max() > 30 * positive.min():
        axes.set(xscale="log", xlim=(max(positive.min() / 3, 1e-8 * positive.max()), None))
    rest = f"; the first {len(shown)} of {len(table)}" * (len(table) > len(shown))
    axes.set_xlabel(f"score (blue: chosen{rest})")


def sizes(figure: Any, table: pd.DataFrame) -> None:
    """Draw each column besides `size` and `chosen` against the size."""
    names = [name for name in table if name not in ("size", "chosen") and table[name].notna().any()]
    for name, axes in style.panels(figure, names).items():
        chosen = table[table["chosen"]]
        axes.plot(table["size"], table[name], "o-", ms=4, color=style.MUTED)
        axes.plot(chosen["size"], chosen[name], "o", ms=8, color=style.CHOSEN)
        axes.locator_params(axis="x", integer=True)
        _scale_widely(axes, table[name])
    figure.supxlabel("number of parameters", fontsize="medium")


def steps(figure: Any, table: pd.DataFrame) -> None:
    axes, numbers, handles = style.single(figure, 2.8), np.arange(1, len(table) + 1), {}
    for label, own, mark, colour in (
        ("kept", table["kept"], "o", style.CHOSEN),
        ("not kept", ~table["kept"], "x", style.ALERT),
    ):
        handles[label] = axes.plot(numbers[own], table["objective"][own], mark, ms=5, color=colour)[
            0
        ]
    axes.set(xlabel="step", ylabel="objective")
    axes.locator_params(axis="x", integer=True)
    _scale_widely(axes, table["objective"])
    style.legend(figure, handles)


def _scale_widely(axes: Any, values: pd.Series) -> None:
    values = values[np.isfinite(values)]
    if style.spans_decades(values, 1.5):
        axes.set_yscale("log")
    elif len(values) and values.abs().max() > 100 * values.abs().median() > 0:
        axes.set_yscale("symlog", linthresh=values.abs().median())


def correlation(figure: Any, matrix: pd.DataFrame) -> None:
    matrix = matrix.reset_index(drop=True).set_axis(matrix.columns).astype(float)
    strongest = (
        (matrix.abs() - np.eye(len(matrix))).max().fillna(0).rank(method="first", ascending=False)
    )
    kept = matrix.columns[strongest <= _MOST_CORRELATED]
    values, count = matrix.loc[kept, kept].to_numpy(), len(kept)
    side = min(1.8 + 0.4 * count, 8.0)
    axes = style.single(figure, side, side + 1)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    labels = [style.plain(name, 24) for name in kept]
    axes.set_xticks(range(count), labels, rotation=90)
    axes.set_yticks(range(count), labels)
    if count < len(matrix):
        axes.set_title(f"The {count} most correlated of {len(matrix)}", fontsize="medium")
    for (row, column), value in np.ndenumerate(values) if count <= 12 else ():
        text, shade = (
            "-" if np.isnan(value) else f"{value:.2f}",
            "white" if abs(value) > 0.6 else "black",
        )
        axes.text(column, row, text, ha="center", va="center", fontsize="x-small", color=shade)
    figure.colorbar(image, shrink=0.7)


def profiles(figure: Any, table: pd.DataFrame) -> None:
    for name, axes in style.panels(figure, list(table["parameter"].unique()), 2.1).items():
        own = table[table["parameter"] == name].sort_values("value")
        threshold, verdict = own["threshold"].iloc[0], own["verdict"].iloc[0]
        closed = verdict == "identifiable"
        axes.plot(own["value"], own["rise"], ".-", color=style.CHOSEN if closed else style.ALERT)
        if np.isfinite(threshold) and threshold > 0:
            axes.axhline(threshold, color=style.MUTED, ls="--", lw=1)
            axes.set_ylim(min(own["rise"].min(), 0) - 0.05 * threshold, 1.5 * threshold)
        if not closed:
            axes.set_xlabel(style.plain(verdict), fontsize="small", color=style.ALERT)
        if style.spans_decades(own["value"], 2):
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", nbins=4)
    figure.supylabel("rise of the objective", fontsize="medium")


def region(figure: Any, table: pd.DataFrame) -> None:
    axes, handles = style.single(figure, 4.2, 6.5), {}
    kinds, numbers, first, second = (table.iloc[:, column] for column in range(4))
    for number in numbers.unique():
        kind, x, y = (
            kinds[numbers == number].iloc[0],
            first[numbers == number],
            second[numbers == number],
        )
        if kind == "minimum":
            handles[kind] = axes.plot(x, y, "+", color="black")[0]
        elif kind == "linear":
            handles[kind] = axes.fill(x, y, fill=False, ec=style.ALERT, ls="--")[0]
        else:
            handles[kind] = axes.fill(x, y, color=style.CHOSEN, alpha=0.3)[0]
    axes.set(xlabel=style.plain(first.name), ylabel=style.plain(second.name))
    style.legend(figure, handles)
