"""The report's plots, as functions of results.

Each returns a matplotlib Figure. It draws into `figure` if one is given, and otherwise into a new
one of pyplot's, which ``plt.show()`` and Jupyter display.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from pyomo_ident.errors import OptionError, require_choice
from pyomo_ident.estimation.fit import Fit, fit_of
from pyomo_ident.experiment_design.result import Design
from pyomo_ident.identifiability import Ranking, SelectionCurve, rank
from pyomo_ident.identifiability.of_model import sensitivity
from pyomo_ident.procedures.identification import Identification
from pyomo_ident.profiles.likelihood import Profiles
from pyomo_ident.profiles.regions import Region
from pyomo_ident.reporting import design_figure, fit_figures, parameter_figures, tables
from pyomo_ident.reporting.experiments import event_table, input_table, inputs_and_events

T = TypeVar("T")


def plot_fit(
    fit: Fit | Identification,
    *,
    experiments: Iterable[Any] | None = None,
    total: bool = True,
    figure: Any = None,
) -> Any:
    """Plot each output's measurements, its prediction, and the 95% band of the prediction.

    Of many experiments six are drawn, from the worst fitted to the best, unless some are named.
    The bands allow for the errors of the fixed parameters, unless `total` is false.
    """
    fit = fit_of(fit)
    measurements = tables.measurement_table(fit, total)
    curves = tables.curve_table(fit, measurements, _experiments(measurements, experiments), total)
    return _drawn(figure, fit_figures.fits, *_labelled(fit, measurements, curves))


def plot_inputs(
    fit: Fit | Identification, *, experiments: Iterable[Any] | None = None, figure: Any = None
) -> Any:
    """Plot the inputs that vary in time, the doses and the events, as `plot_fit` colours them."""
    fit = fit_of(fit)
    measurements = tables.measurement_table(fit)
    shown = _experiments(measurements, experiments)
    inputs, events = input_table(fit, shown), event_table(fit)
    if not (len(inputs) or events["experiment"].isin(shown).any()):
        raise OptionError("No input varies in time, and there is no dose or event to plot.")
    samples = measurements[measurements["experiment"].isin(shown)]
    return _drawn(figure, inputs_and_events, *_labelled(fit, inputs, events, samples))


def plot_residuals(fit: Fit | Identification, *, figure: Any = None) -> Any:
    """Plot (measured - predicted) / sigma, with the range from -2 to 2 shaded."""
    fit = fit_of(fit)
    return _drawn(figure, fit_figures.residuals, *_labelled(fit, tables.measurement_table(fit)))


def plot_parity(fit: Fit | Identification, *, figure: Any = None) -> Any:
    """Plot measured against predicted values."""
    fit = fit_of(fit)
    return _drawn(figure, fit_figures.parity, _labelled(fit, tables.measurement_table(fit))[0])


def plot_sensitivities(
    fit: Fit | Identification, parameters: Any = None, *, experiment: Any = None, figure: Any = None
) -> Any:
    """Plot one experiment's "noise" sensitivities, by default to the first eight of the ranking."""
    fit = fit_of(fit)
    found, space = sensitivity(fit), fit._estimator.space
    names = rank(found).order[: tables.MOST_LINES]
    if parameters is not None:
        names = [space.names[position] for position in space.positions(parameters)]
    label = _experiments(tables.measurement_table(fit), experiment)[0]
    table = tables.sensitivity_table(found, tables.abscissa(fit)[1], names, label)
    return _drawn(figure, fit_figures.sensitivities, *_labelled(fit, table))


def plot_ranking(ranking: Ranking, *, figure: Any = None) -> Any:
    """Plot a ranking's scores, with the method's own subset in colour."""
    table = tables.ranking_table(_required(ranking, Ranking), ranking.subset)
    return _drawn(figure, parameter_figures.ranking, table)


def plot_sizes(result: Identification | SelectionCurve, *, figure: Any = None) -> Any:
    """Plot the objective and the size criterion, or a selection's value, against subset size."""
    if isinstance(result, SelectionCurve):
        values = result.table["value"].replace([np.inf, -np.inf], np.nan).rename(result.criterion)
        table = values.rename_axis("size").reset_index().assign(chosen=False)
    else:
        table = tables.size_table(_required(result, Identification))
    return _drawn(figure, parameter_figures.sizes, table)


def plot_steps(result: Identification, *, figure: Any = None) -> Any:
    """Plot the objective of each subset that a procedure tried."""
    return _drawn(figure, parameter_figures.steps, _required(result, Identification).steps)


def plot_correlation(fit: Fit | Identification, *, figure: Any = None) -> Any:
    """Plot the correlations of the estimates."""
    fit = fit_of(fit)
    if not fit.estimated:
        raise OptionError("No parameter was estimated, so there are no correlations to plot.")
    return _drawn(figure, parameter_figures.correlation, fit.correlation)


def plot_profiles(profiles: Profiles, *, figure: Any = None) -> Any:
    """Plot each profile, with the threshold at which its interval ends."""
    table = tables.profile_table(_required(profiles, Profiles))
    return _drawn(figure, parameter_figures.profiles, table)


def plot_region(region: Region, *, figure: Any = None) -> Any:
    """Plot a pair's likelihood region beside its linear ellipse."""
    return _drawn(figure, parameter_figures.region, tables.region_table(_required(region, Region)))


def _labelled(fit: Fit, *drawn: Any) -> list[Any]:
    """Return some tables and then the label of their x, all with the units that are known."""
    known = tables.units(fit)["columns"]
    x_label = tables.with_unit(tables.abscissa(fit)[0], known)
    return [*(tables.labelled(table, known) for table in drawn), x_label]


def plot_design(design: Design, *, figure: Any = None) -> Any:
    """Plot a design's inputs, and its samples at the values that the model expects."""
    return _drawn(figure, design_figure.profiles, _required(design, Design)._profiles)


def _required(result: Any, kind: type[T]) -> T:
    if not isinstance(result, kind):
        raise OptionError(f"Expected a pyomo_ident.{kind.__name__}, not {type(result).__name__}.")
    return result


def _experiments(measurements: Any, wanted: Any) -> list[str]:
    if wanted is None:
        return tables.shown_experiments(measurements)
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    labels = [str(label) for label in (wanted if many else [wanted])]
    for label in labels or [""]:
        require_choice("experiment", label, list(measurements["experiment"].unique()))
    return labels


def _drawn(figure: Any, draw: Callable[..., None], *arguments: Any) -> Any:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    draw(figure, *arguments)
    return figure
