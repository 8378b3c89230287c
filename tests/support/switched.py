"""Random models with switches, for Pyomo and for an integration by SciPy that locates them."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression
from scipy.integrate import solve_ivp

from support.models import ode


class RandomSwitchedModel:
    """A damped, forced oscillator (x, v), and three conditions that each change its force.

    They are on time, on x, and on x and time together. None involves v, whose slope they change,
    so none can chatter.
    """

    names = ("k", "gain", "lag", "level")

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.values = rng.uniform([0.5, 0.3, 0.5, -0.2], [3, 1.5, 6, 0.4])
        self.damping, self.kick, self.tilt, self.forcing = rng.uniform(0.05, 0.4, 4)
        self.times = np.sort(rng.uniform(0.2, 10, 6))

    def _functions(self, t, x, lag, level):
        return [t - lag, x - level, x - self.tilt * (5 - t) / 5]

    def _force(self, t, x, v, k, gain, late, high, excess, cos):
        pushes = gain * late + self.kick * high - 0.5 * excess
        return pushes - k * x - self.damping * v + self.forcing * cos(t)

    def pyomo(self):
        def slopes(m, t):
            late, high, tilted = self._functions(t, m.x[t], m.lag, m.level)
            parts = pyo.Expr_if(late >= 0, 1, 0), pyo.Expr_if(high < 0, 0, 1)
            excess = MaxExpression([tilted, 0])
            return [m.v[t], self._force(t, m.x[t], m.v[t], m.k, m.gain, *parts, excess, pyo.cos)]

        return ode(slopes, {"x": 1.0, "v": 0.0}, dict(zip(self.names, self.values, strict=True)))

    def integrated(self, k, gain, lag, level):
        """Return x at `times`, and the times of the events."""
        t, y, found, events = 0.0, [1.0, 0.0], [], []
        modes = [each > 0 for each in self._functions(t, y[0], lag, level)]

        def slopes(t, y):
            excess = modes[2] * self._functions(t, y[0], lag, level)[2]
            return [y[1], self._force(t, *y, k, gain, modes[0], modes[1], excess, np.cos)]

        def event(number):
            def function(t, y):
                return self._functions(t, y[0], lag, level)[number]

            function.terminal, function.direction = True, -1 if modes[number] else 1
            return function

        while len(found) < len(self.times):
            piece = solve_ivp(
                slopes, (t, self.times[-1]), y, "DOP853", self.times[len(found) :],
                events=[event(n) for n in range(3)], rtol=1e-11, atol=1e-12, max_step=0.2,
            )  # fmt: skip
            found += list(piece.y[0]) if len(piece.t) else []
            for number in np.flatnonzero([len(each) for each in piece.t_events]):
                t, y = piece.t_events[number][0], piece.y_events[number][0]
                modes[number] = not modes[number]
                events.append(t)
        return np.array(found), events
