"""The multipliers of a solved mesh's equations, element by element from the last.

For a function with gradient G in an element's stages, and T in the time b of its event, the
multipliers l of (h f - D (X - x_0), g) and m of the switching function s satisfy

    A' l = G + m s_y,    r_b' l + m s_t = -T,

in the notation of `tangents`. They add (sum_j D_kj) l to the G, and r_a' l to the T, before it.
"""

from math import inf

from ident_solvers.sweep.element import factorise_stages
from ident_solvers.sweep.sparse_lu import solve, solve_transposed
from ident_solvers.sweep.structures import SAME_INSTANT, Adjoints, Workspace
from ident_solvers.sweep.tangents import (
    crossing_rate,
    load_element,
    load_trajectory,
    start_weight,
    time_derivatives,
)


def back_substitute(w: Workspace, a: Adjoints, budget: int) -> int:
    """Go back through up to `budget` elements, and return the trajectories that are left."""
    elements = w.elements
    for _ in range(budget):
        if w.trajectory == w.trajectories.count:
            break
        if not w.started:
            load_trajectory(w)
            w.started, w.element, a.of_time = True, elements.edges[w.trajectory + 1], 0.0
        w.element -= 1
        w.interval, w.offset = elements.intervals[w.element], 0.0
        opens = w.element == 0 or elements.intervals[w.element - 1] != w.interval
        if not opens:
            w.offset = elements.ends[w.element - 1]
        _through_element(w, a, opens)
        if w.element == elements.edges[w.trajectory]:
            w.started, w.trajectory = False, w.trajectory + 1
    return w.trajectories.count - w.trajectory


def _through_element(w: Workspace, a: Adjoints, opens: bool) -> None:
    e, elements, n, count = w.equations, w.elements, w.equations.size, w.lu.size
    length, cause = load_element(w, a.other_entries), elements.causes[w.element]
    gradient, multipliers = a.gradients[w.element * count :], a.multipliers[w.element * count :]
    given = a.of_start[w.trajectory * (n + e.constant_count) :]
    if not factorise_stages(w, length):
        a.singular = True
        return
    for i in range(e.state_count):
        gradient[count - n + i] += given[i]
    if e.switch_count:
        time_derivatives(w, a.other_entries, length)
    if elements.crossing_rates[w.element] != 0:
        _through_event(w, a, cause)
    solve_transposed(w.lu, gradient, multipliers)

    if cause != SAME_INSTANT:
        a.of_time = 0.0
    for q in range(count if e.switch_count else 0):
        a.of_time += multipliers[q] * (w.following[q] + (cause == SAME_INSTANT) * w.residual[q])
    row = w.intervals.jump_rows[w.interval] * e.state_count if opens else -1
    for i in range(e.state_count):
        given[i] = 0.0
        for k in range(e.points):
            given[i] += start_weight(w, k) * multipliers[k * n + i]
        given[i] *= w.intervals.keep[row + i] if row >= 0 else 1.0
    others = e.in_others
    for q in range(others.count):
        factor = length if others.rows[q] < e.state_count else 1.0
        for k in range(e.points if factor != 0 and others.columns[q] < n + e.constant_count else 0):
            entry = factor * a.other_entries[k * others.count + q]
            given[others.columns[q]] += entry * multipliers[k * n + others.rows[q]]


def _through_event(w: Workspace, a: Adjoints, j: int) -> None:
    """Find m by eliminating l, and add its terms to the gradients."""
    e, slopes, count = w.equations, w.equations.switch_slopes, w.lu.size
    gradient, total = a.gradients[w.element * count :], a.of_time
    solve(w.lu, w.residual, w.step)
    for q in range(count):
        total += w.step[q] * gradient[q]
    multiplier = -total / crossing_rate(w, j)
    if not abs(multiplier) < inf:
        return
    a.of_events[w.element] = multiplier
    given = a.of_start[w.trajectory * (e.size + e.constant_count) :]
    for q in range(slopes.count):
        if slopes.rows[q] == j and slopes.columns[q] < e.size:
            gradient[count - e.size + slopes.columns[q]] += multiplier * w.switch_slopes[q]
        elif slopes.rows[q] == j and slopes.columns[q] < e.size + e.constant_count:
            given[slopes.columns[q]] += multiplier * w.switch_slopes[q]
