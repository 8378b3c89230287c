"""What a study found, in plain words: estimated, fixed, hidden, and what to measure next."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pyomo_ident.errors import IdentError, listing
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.experiment_design.result import Design
from pyomo_ident.predictions.candidates import Candidates, rank_candidates
from pyomo_ident.predictions.hidden import HiddenShares
from pyomo_ident.procedures.identification import Identification
from pyomo_ident.profiles.likelihood import IDENTIFIABLE, PRACTICALLY, Profiles
from pyomo_ident.result import Result

_MOST_CANDIDATES = 2000
_SIDES = np.array(["below", "above"])


def open_profiles(profiles: Sequence[Profiles]) -> dict[str, str]:
    """Return what the profiles say of each parameter that they do not find identifiable."""
    remarks = {}
    for each in profiles:
        for name, verdict in each.verdicts[each.verdicts != IDENTIFIABLE].items():
            sides = _SIDES[np.isinf(each.intervals.loc[name].to_numpy())]
            remarks[name] = f"open {' and '.join(sides)}" if verdict == PRACTICALLY else verdict
    return remarks


def on_estimates(
    fit: Fit, identification: Identification | None, profiles: Sequence[Profiles]
) -> Iterator[str]:
    doubts = {n: each for n, each in open_profiles(profiles).items() if n not in fit.at_bound}
    unsound = {*fit.at_bound, *fit.undetermined, *doubts}
    sound = [name for name in fit.estimated if name not in unsound]
    names = f": {listing(sound, 30)}." if sound else "."
    if not fit.converged:
        yield "The fit did not converge. Do not rely on any number below."
    if not len(fit.values):
        yield "The problem has no parameters. Its readings are reconciled with the model."
    elif identification is None:
        yield f"{len(sound)} of {len(fit.values)} parameters have an estimate and an error{names}"
    else:
        if not identification.complete:
            yield "The selection stopped early, so a better subset may exist."
        yield f"The data support {len(sound)} of {len(fit.values)} parameters{names}"
    if doubts:
        yield (
            "Estimated too, but by their profiles the data do not pin them down, whatever their "
            f"linear intervals say: {listing((f'{n} ({each})' for n, each in doubts.items()), 30)}."
        )
    if fit.at_bound:
        yield f"At a bound, and so limited on one side only: {listing(fit.at_bound, 30)}."
    if fit.undetermined:
        yield f"Not determined, and so arbitrary: {listing(fit.undetermined, 30)}."


def on_hidden(shares: HiddenShares) -> Iterator[str]:
    if not shares.held:
        yield "Nothing: no parameter was held fixed."
    elif shares.warnings:
        yield from shares.warnings
    elif (known := shares.table["share"].dropna()).size:
        yield (
            f"Little. Fixing parameters hides at most {known.max():.0%} of a prediction's band at "
            f"these conditions, that of {known.idxmax()}. At other conditions it may hide more."
        )


def best_repeats(fit: Fit) -> Candidates:
    """Rank the measurements that the problem's own conditions allow."""
    cells = fit._estimator.measurements
    few = len(cells.table.frame) * len(cells.outputs) <= _MOST_CANDIDATES
    by = "measurement" if few else "experiment" if len(cells.experiments) > 1 else "output"
    return rank_candidates(fit, by=by, count=min(3, len(cells.rows) if few else 1))


def on_designs(analyses: Mapping[str, Result]) -> Iterator[str]:
    """Point to each design among the analyses."""
    for name, each in analyses.items():
        if isinstance(each, Design):
            frees = f" It would let {listing(each.frees)} be estimated." * bool(each.frees)
            yield f"The best next experiment that was found is under {name.capitalize()!r}.{frees}"


def on_next(fit: Fit, candidates: Candidates | None) -> Iterator[str]:
    """Say what to measure next: among the user's candidates, or else at the conditions run."""
    try:
        ranked = candidates or best_repeats(fit)
    except IdentError as error:
        yield f"Further measurements could not be ranked. {error}"
        return
    plan, several = ranked.plan, len(fit._estimator.measurements.experiments) > 1
    names = [_described(plan.index.names, label, several) for label in plan.index]
    among = "the candidates" if candidates else "the measurements at the conditions already run"
    yield f"Of {among}, most information would come from {'; then '.join(names)}."
    if freed := ranked.frees.get(plan.index[0]):
        yield f"The first of these would also let {listing(freed)} be estimated."
    elif len(fit.estimated) < len(fit.values) or fit.undetermined:
        yield (
            "That alone frees no further parameter. New conditions or another output may: list "
            "them under [rank_candidates], or let [design] find the best."
        )


def _described(levels: list[str], label: object, several: bool) -> str:
    parts = dict(zip(levels, label if isinstance(label, tuple) else (label,), strict=True))
    words = [str(parts["output"])] if "output" in parts else ["all outputs"]
    if "time" in parts:
        words.append(f"at time {parts['time']:g}")
    if "row" in parts:
        words.append(f"in row {int(parts['row']) + 1}")  # type: ignore[call-overload]
    if "experiment" in parts and (several or len(parts) == 1):
        words.append(f"in experiment {parts['experiment']}")
    return " ".join(words)
