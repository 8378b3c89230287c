"""The exact derivatives of a solved mesh, element by element.

Differentiating the stage equations of an element from a to b, with A their matrix, gives

    A dY = (sum_j D_kj) dx_0 + h f_p dp + r_a da + r_b db,

with r_a = -f + h (1 - c_k) f_t and r_b = f + h c_k f_t. Where the element ends at an event,
db follows from keeping the switching function at its level, and it is the next element's da.
The jump of the sensitivities at a switch thus needs no formula of its own.
"""

from math import inf, nan

from ident_solvers.native.records import Floats, Vectors
from ident_solvers.sweep.element import copy, factorise_stages, load_data, set_times
from ident_solvers.sweep.sparse_lu import solve
from ident_solvers.sweep.structures import SAME_INSTANT, Tangents, Workspace


def differentiate(w: Workspace, d: Tangents, budget: int) -> int:
    """Differentiate up to `budget` elements, and return the trajectories that are left."""
    e, own, elements = w.equations, w.trajectories, w.elements
    width = e.size + e.constant_count + 1
    for _ in range(budget):
        if w.trajectory == own.count:
            break
        if w.element == elements.edges[w.trajectory]:
            _seed(w, d)
        if w.interval != elements.intervals[w.element]:
            w.interval, w.offset, w.crossing = elements.intervals[w.element], 0.0, -1
            row = w.intervals.jump_rows[w.interval] * e.state_count
            for bundle in range(d.bundles):
                d.current[bundle * width + width - 1] = 0.0
                for i in range(e.state_count if row >= 0 else 0):
                    d.current[bundle * width + i] *= w.intervals.keep[row + i]
        _through_element(w, d)
        w.offset, w.element = elements.ends[w.element], w.element + 1
        last = w.element == elements.edges[w.trajectory + 1]
        if last or elements.intervals[w.element] != w.interval:
            _read_outputs(w, d)
        w.trajectory += last
    return own.count - w.trajectory


def load_trajectory(w: Workspace) -> None:
    e, own = w.equations, w.trajectories
    w.interval, w.lu.has_pivots = -1, False
    copy(own.constants[w.trajectory * e.constant_count :], w.shared, e.constant_count)
    copy(own.sizes[w.trajectory * e.size :], w.sizes, e.size)


def load_element(w: Workspace, other_entries: Floats) -> float:
    """Take up a solved element, evaluate `in_others` there, and return its length."""
    e, elements = w.equations, w.elements
    length = elements.ends[w.element] - w.offset
    load_data(w)
    copy(elements.stages[w.element * w.lu.size :], w.stages, w.lu.size)
    copy(elements.modes[w.element * e.switch_count :], w.modes, e.switch_count)
    set_times(w, length)
    e.in_others.evaluate(e.points, w.stages, w.times, w.shared, other_entries)
    return length


def start_weight(w: Workspace, stage: int) -> float:
    """Return sum_j D_kj."""
    e, weight = w.equations, 0.0
    for j in range(e.points):
        weight += e.differentiation[(stage + 1) * e.points + j]
    return weight


def _seed(w: Workspace, d: Tangents) -> None:
    e = w.equations
    given, width = e.state_count + e.constant_count, e.size + e.constant_count + 1
    load_trajectory(w)
    for bundle in range(d.bundles):
        seeds = d.seeds[(w.trajectory * d.bundles + bundle) * given :]
        for i in range(e.state_count):
            d.current[bundle * width + i] = seeds[i]
        for i in range(e.constant_count):
            d.current[bundle * width + e.size + i] = seeds[e.state_count + i]


def _through_element(w: Workspace, d: Tangents) -> None:
    """Carry the tangents to the element's end. `w.crossing` says whether its beginning moves."""
    e, elements, n = w.equations, w.elements, w.equations.size
    length, cause = load_element(w, d.other_entries), elements.causes[w.element]
    time, last = n + e.constant_count, (e.points - 1) * n
    regular = factorise_stages(w, length)
    begin_moves, rate = w.crossing >= 0, 0.0
    end_moves = elements.crossing_rates[w.element] != 0 or (begin_moves and cause == SAME_INSTANT)
    if begin_moves or end_moves:
        time_derivatives(w, d.other_entries, length)
    if end_moves and regular:
        solve(w.lu, w.residual, w.step)
        if cause >= 0:
            rate = crossing_rate(w, cause)
            end_moves = 0 < abs(rate) < inf
    for bundle in range(d.bundles):
        current = d.current[bundle * (time + 1) :]
        if not regular:
            for i in range(n):
                current[i] = nan
            continue
        _right_side(w, d, current, length)
        for q in range(w.lu.size if begin_moves else 0):
            d.right[q] += w.following[q] * current[time]
        solve(w.lu, d.right, d.solution)
        for i in range(n):
            current[i] = d.solution[last + i]
        if end_moves and cause >= 0:
            current[time] = 0.0
            for q in range(e.switch_slopes.count):
                if e.switch_slopes.rows[q] == cause and e.switch_slopes.columns[q] < time:
                    current[time] -= w.switch_slopes[q] / rate * current[e.switch_slopes.columns[q]]
        for i in range(n if end_moves else 0):
            current[i] += w.step[last + i] * current[time]
    w.crossing = 0 if end_moves else -1


def _right_side(w: Workspace, d: Tangents, current: Vectors, length: float) -> None:
    e, others, n = w.equations, w.equations.in_others, w.equations.size
    for k in range(e.points):
        weight, right = start_weight(w, k), d.right[k * n :]
        for i in range(e.state_count):
            right[i] = weight * current[i]
        for i in range(e.state_count, n):
            right[i] = 0.0
        for q in range(others.count):
            factor = length if others.rows[q] < e.state_count else 1.0
            if factor != 0 and others.columns[q] < n + e.constant_count:
                entry = factor * d.other_entries[k * others.count + q]
                right[others.rows[q]] += entry * current[others.columns[q]]


def time_derivatives(w: Workspace, other_entries: Floats, length: float) -> None:
    """Put r_b in `w.residual` and r_a in `w.following`."""
    e, others, n = w.equations, w.equations.in_others, w.equations.size
    e.dynamics(e.points, w.stages, w.times, w.shared, w.residual)
    for k in range(e.points):
        for i in range(n):
            if i >= e.state_count:
                w.residual[k * n + i] = 0.0
            w.following[k * n + i] = -w.residual[k * n + i]
        for q in range(others.count):
            factor = length if others.rows[q] < e.state_count else 1.0
            if factor != 0 and others.columns[q] == n + e.constant_count:
                entry = factor * w.intervals.rates[w.interval] * other_entries[k * others.count + q]
                w.residual[k * n + others.rows[q]] += e.abscissae[k + 1] * entry
                w.following[k * n + others.rows[q]] += (1 - e.abscissae[k + 1]) * entry


def crossing_rate(w: Workspace, j: int) -> float:
    """Return the derivative of switch j in the element's end, with dY/db in `w.step`."""
    e, slopes, rate = w.equations, w.equations.switch_slopes, 0.0
    last = e.points - 1
    slopes.evaluate(1, w.stages[last * e.size :], w.times[last:], w.shared, w.switch_slopes)
    for q in range(slopes.count):
        if slopes.rows[q] == j and slopes.columns[q] < e.size:
            rate += w.switch_slopes[q] * w.step[last * e.size + slopes.columns[q]]
        elif slopes.rows[q] == j and slopes.columns[q] == e.size + e.constant_count:
            rate += w.switch_slopes[q] * w.intervals.rates[w.interval]
    return rate


def _read_outputs(w: Workspace, d: Tangents) -> None:
    own, outputs = w.trajectories, d.outputs
    row = own.first_rows[w.trajectory] + w.interval - own.first_intervals[w.trajectory]
    reading, width = d.readings[row], w.equations.size + w.equations.constant_count + 1
    for q in range(outputs.count if reading >= 0 else 0):
        entry = d.output_entries[reading * outputs.count + q]
        results = d.results[(reading * d.output_count + outputs.rows[q]) * d.bundles :]
        for bundle in range(d.bundles):
            results[bundle] += entry * d.current[bundle * width + outputs.columns[q]]
