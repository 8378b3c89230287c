"""Margins that are set without measuring leave room for every label."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pyomo_ident.reporting import style
from pyomo_ident.reporting.margins import set_margins


def test_labels_stay_inside_and_apart():
    figure = Figure()
    renderer = FigureCanvasAgg(figure).get_renderer
    panels = style.panels(figure, ["tiny", "wide", "decades", "plain"])
    for panel, top in zip(panels.values(), (3e-9, -123456.0, 1e7, 1.0), strict=True):
        line = panel.plot([0, 1], [top / 1e6, top])[0]
    panels["decades"].set(yscale="log", xlabel="a verdict")
    style.legend(figure, {"a rather long label": line}, "Experiment")
    set_margins(figure)
    assert figure.get_layout_engine() is None
    boxes = [each.get_tightbbox(renderer()) for each in (*figure.axes, *figure.legends)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
