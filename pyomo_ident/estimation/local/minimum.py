"""How hard to look for a minimum, and what was found."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ident.estimation.local.point import Point
from pyomo_ident.transcription.system import State


@dataclass(frozen=True)
class Effort:
    """How to look for a minimum.

    Attributes
    ----------
    method
        "lm" is Levenberg-Marquardt, and "ipopt" ends that in IPOPT. "warm" is for a start that is
        close already.
    gain
        Stop once the objective can fall by less than this times the mean squared residual.
    iterations
        The most steps of Levenberg-Marquardt.
    seconds
        The time after which no further step is taken.
    check
        Whether to check the mesh at the end. Without it the start's mesh is trusted.
    recover
        Whether to try other ways after a failure.
    """

    method: str = "ipopt"
    gain: float | None = None
    iterations: int = 1000
    seconds: float = math.inf
    check: bool = True
    recover: bool = True


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where an estimation ended, and how it got there."""

    point: Point
    converged: bool
    solver: str
    iterations: int
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> np.ndarray:
        return self.point.values

    @property
    def state(self) -> State:
        return self.point.state

    @property
    def total(self) -> float:
        return self.point.total

    def noting(self, *notes: str) -> "Minimum":
        return replace(self, notes=(*notes, *self.notes))
