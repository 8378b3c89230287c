"""Random kinetic and transport problems, and their solutions by SciPy alone.

In shares s of a length or a duration, with the net production R(c) of a random network:

    batch      c' = R + feed(s)
    tube       c' = R, from either end
    tank       0 = c0 - c + R
    pellet     0 = (c'' + shape c' / s) / peclet + flow c' + R
    diffusion  the same, equal to the change in time

A pellet is closed at s = 0. At s = 1 it has c + c' / biot = c0, which is a fixed value, a film or,
with flow towards the closed end, Danckwerts's inlet. A slab may be mirrored.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize

KINDS = {"batch": 0.5, "tube": 0.15, "tank": 0.07, "pellet": 0.24, "diffusion": 0.04}
_STEP = 2e-3


@dataclass
class Process:
    kind: str
    reactions: list[tuple[list[int], int, float]]
    """The reactants, the product and a constant of saturation."""
    constants: np.ndarray
    initial: np.ndarray
    gain: float
    length: float
    duration: float
    feed: str
    shape: int
    mirrored: bool
    peclet: float
    biot: float
    flow: int
    settings: np.ndarray
    """The input of each experiment. It multiplies every other rate."""
    samples: np.ndarray

    @classmethod
    def drawn(cls, rng, kind=None):
        kind = kind or str(rng.choice(list(KINDS), p=list(KINDS.values())))
        count = 2 if kind == "diffusion" else int(rng.integers(2, 5))
        reactions = []
        for number in range(1 if kind == "diffusion" else rng.integers(1, 4)):
            first, product = rng.permutation(count)[:2].tolist() if number else (0, 1)
            partner = [int(rng.choice([j for j in range(count) if j != product]))]
            reactants = [first, *partner * (rng.random() < 0.4)]
            reactions.append((reactants, product, float(rng.choice([0, rng.uniform(0.2, 3)]))))
        shape = int(rng.integers(3))
        flow = int(shape == 0 and rng.random() < 0.6)
        peclet = 10 ** rng.uniform(-0.3, 2 if flow and kind == "pellet" else 0.5)
        return cls(
            kind,
            reactions,
            constants=10 ** rng.uniform(-0.3, 1, len(reactions)),
            initial=rng.uniform(0.3, 2, count),
            gain=rng.uniform(0.5, 2),
            length=10 ** rng.uniform(-7, 4),
            duration=10 ** rng.uniform(-4, 5),
            feed=str(rng.choice(["none", "wave", "pulse"])) if kind == "batch" else "none",
            shape=shape,
            mirrored=bool((kind == "tube" or shape == 0) and rng.random() < 0.5),
            peclet=peclet,
            biot=peclet if flow else float(rng.choice([np.inf, 10 ** rng.uniform(-0.3, 1.5)])),
            flow=flow,
            settings=rng.uniform(0.5, 2, 1 if kind == "diffusion" else 2),
            samples=np.append(np.sort(rng.uniform(0.1, 0.95, 3)), 1.0),
        )

    @property
    def is_dynamic(self):
        return self.kind in ("batch", "diffusion")

    def rate(self, number, c, k, setting, gain):
        """Return one reaction's rate, from numbers or from Pyomo's components."""
        reactants, _, saturation = self.reactions[number]
        rate = gain * k * math.prod(c[j] for j in reactants) * (1 if number % 2 else setting)
        return rate / (1 + saturation * c[reactants[0]]) if saturation else rate

    def production(self, j, rates):
        yields = [(j == product) - reactants.count(j) for reactants, product, _ in self.reactions]
        return sum(each * rate for each, rate in zip(yields, rates, strict=True) if each)

    def fed(self, share, sin=math.sin):
        if self.feed == "pulse":
            return 2.0 if 0.31 <= share < 0.43 else 0.0
        return 1 + sin(7 * share) if self.feed == "wave" else 0.0

    def _net(self, constants, setting):
        """Return R as a function of the concentrations."""
        yields = np.array(
            [
                self.production(j, np.eye(len(constants))) + 0 * constants
                for j in range(len(self.initial))
            ]
        )
        numbered = list(enumerate(constants.tolist()))
        return lambda c: yields @ [self.rate(n, c, k, setting, self.gain) for n, k in numbered]

    def solution(self):
        """Return the outputs by row of the data, and each k dy/dk by central differences."""
        solve, k, found = getattr(self, f"_{self.kind}"), self.constants, []
        for setting in self.settings:
            self._last = None
            steps = k + _STEP * np.vstack([0 * k, np.diag(k), -np.diag(k)])
            found.append([np.atleast_2d(solve(self._net(each, setting))) for each in steps])
        base, *moved = np.concatenate(found, axis=1)
        up, down = np.reshape(moved, (2, len(k), -1))
        return base, (up - down).T / (2 * _STEP)

    def _batch(self, net):
        first, c, found = np.eye(len(self.initial))[0], self.initial, {}
        stops = np.union1d(self.samples, [0, 0.31, 0.43])
        for span in zip(stops, stops[1:], strict=False):  # noqa: RUF007

            def slope(c, s, span=span):
                return net(c) + first * self.fed(sum(span) / 2 if self.feed == "pulse" else s)

            found[span[1]] = c = integrate.odeint(slope, c, span, rtol=1e-10, atol=1e-11)[1]
        return [found[sample] for sample in self.samples]

    def _tube(self, net):
        return integrate.odeint(lambda c, _: net(c), self.initial, [0, 1], rtol=1e-10, atol=1e-11)[
            1
        ]

    def _tank(self, net):
        def slope(c, _=None):
            return self.initial - c + net(c)

        return optimize.root(slope, integrate.odeint(slope, self.initial, [0, 50])[1], tol=1e-13).x

    def _pellet(self, net):
        """Return each species at the closed end, and the mean of the first."""
        n, mesh = len(self.initial), (1 - np.cos(np.linspace(0, np.pi, 40))) / 2

        def slopes(s, y):
            bends = -self.peclet * (self.flow * y[n:-1] + net(y[:n]))
            return np.vstack([y[n:-1], bends, (self.shape + 1) * s**self.shape * y[0]])

        def conditions(closed, end):
            return np.append(closed[n:], end[:n] + end[n:-1] / self.biot - self.initial)

        singular = np.diag([0.0] * n + [-self.shape] * n + [0.0])
        guess = np.outer(np.append(self.initial, np.zeros(n + 1)), np.ones(len(mesh)))
        start = (mesh, guess) if self._last is None else (self._last.x, self._last.y)
        found = integrate.solve_bvp(slopes, conditions, *start, S=singular, tol=1e-6)
        self._last = self._last or found  # The neighbouring solutions start from it.
        assert found.success and found.y[:n].min() > -1e-7
        return np.append(found.y[:n, 0], found.y[-1, -1])

    def _diffusion(self, net, degree=20):
        """As `_pellet` at each sample, from half of c0, by Chebyshev's method of lines."""
        s = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        basis = [np.polynomial.Chebyshev.basis(n, (0, 1)) for n in range(degree + 1)]
        inverse = np.linalg.inv(np.transpose([each(s) for each in basis]))
        first = np.transpose([each.deriv()(s) for each in basis]) @ inverse
        weights = np.array([each.integ(lbnd=0)(1) for each in basis]) @ inverse
        spread = (first @ first)[1:-1] + self.shape / s[1:-1, None] * first[1:-1]
        transport = spread / self.peclet + self.flow * first[1:-1]
        walls = np.array([first[0], np.eye(degree + 1)[-1] + first[-1] / self.biot])
        solver, given = np.linalg.inv(walls[:, [0, -1]]), np.outer([0, 1], self.initial)

        def whole(inner):
            inner = inner.reshape(degree - 1, -1)
            ends = solver @ (given - walls[:, 1:-1] @ inner)
            return np.vstack([ends[0], inner, ends[1]])

        def slope(inner, _):
            c = whole(inner)
            return (transport @ c + net(c[1:-1].T).T).ravel()

        start = np.tile(self.initial / 2, degree - 1)
        path = integrate.odeint(
            slope, start, [0, *self.samples], rtol=1e-10, atol=1e-11, mxstep=9999
        )
        mean = (self.shape + 1) * weights * s**self.shape
        return [[*c[0], mean @ c[:, 0]] for c in map(whole, path[1:])]
