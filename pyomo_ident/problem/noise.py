"""Models of the measurements' errors, for `Output(sigma=...)`, and the robust losses."""

import math
from dataclasses import KW_ONLY, dataclass, field

from pyomo_ident.errors import OptionError, require_choice
from pyomo_ident.problem.declarations import NoiseModel, is_number, require_positive

# With these, each loss is 95% as efficient as least squares on normal errors.
_THRESHOLDS = {"huber": 1.345, "cauchy": 2.385}


def _require_label(shared: object) -> None:
    if not isinstance(shared, str | bool):
        raise OptionError(f"shared must be true, or a name for the noise, not {shared!r}.")


@dataclass(frozen=True, kw_only=True)
class EstimatedNoise(NoiseModel):
    """One unknown sigma, estimated by maximum likelihood.

    With it on every output, the fit minimises sum(n_j log(sum of squares of output j)).

    Parameters
    ----------
    shared
        True, or a name such as "hplc". The outputs that give the same have one sigma between them.
    """

    shared: str | bool = False

    def __post_init__(self) -> None:
        _require_label(self.shared)


@dataclass(frozen=True, kw_only=True)
class ReplicateNoise(NoiseModel):
    """Sigma from the scatter of measurements made under the same conditions.

    Parameters
    ----------
    pooled
        One sigma for the output, sqrt(sum((y - own mean)^2) / sum(r - 1)) over the sets of r
        replicates. If false, each set has its own, and a lone measurement the pooled one.
    """

    pooled: bool = True

    def __post_init__(self) -> None:
        require_choice("pooled", self.pooled, (True, False))


@dataclass(frozen=True)
class LinearNoise(NoiseModel):
    """sigma = relative * |y| + absolute. Either that is None is estimated by maximum likelihood.

    Parameters
    ----------
    of
        Whether y is the "predicted" or the "measured" value. The latter gives low readings more
        weight, which biases a fit by about 2 relative^2.
    shared
        As for `EstimatedNoise`.
    """

    relative: float | None = None
    absolute: float | None = None
    _: KW_ONLY
    of: str = "predicted"
    shared: str | bool = field(default=False, repr=False)  # Checkpoints hold a hash of the repr.

    def __post_init__(self) -> None:
        _require_label(self.shared)
        for name, value in ("relative", self.relative), ("absolute", self.absolute):
            if value is not None and not (is_number(value) and 0 <= value < math.inf):
                raise OptionError(
                    f"{name} must be a number of at least 0, or left out to be estimated, not "
                    f"{value!r}."
                )
        if self.relative == 0 and self.absolute == 0:
            raise OptionError(
                "relative and absolute cannot both be 0. Leave one out to estimate it."
            )
        require_choice("of", self.of, ("predicted", "measured"))


@dataclass(frozen=True)
class LogNoise(NoiseModel):
    """Normal errors in log(y). The model then predicts the median.

    Parameters
    ----------
    sigma
        Their standard deviation, or the name of the column that holds it. It is estimated if it is
        None. A small one is a relative error: 0.05 is about 5%.
    shared
        As for `EstimatedNoise`.
    """

    sigma: float | str | None = None
    _: KW_ONLY
    shared: str | bool = False

    def __post_init__(self) -> None:
        _require_label(self.shared)
        if not isinstance(self.sigma, str | None):
            require_positive("sigma", self.sigma)
        if self.shared and self.sigma is not None:
            raise OptionError("Only an estimated sigma can be shared. Leave out sigma or shared.")


@dataclass(frozen=True)
class Loss:
    """A loss that grows more slowly than the square of a standardised residual z.

    Parameters
    ----------
    name
        "huber": z^2 up to the threshold c, and 2 c |z| - c^2 beyond. "cauchy": c^2 log(1 + z^2 /
        c^2), which all but ignores gross outliers and may have several minima.
    threshold
        c, by default 1.345 and 2.385.
    """

    name: str
    threshold: float | None = None

    def __post_init__(self) -> None:
        require_choice("loss", self.name, _THRESHOLDS)
        if self.threshold is None:
            object.__setattr__(self, "threshold", _THRESHOLDS[self.name])
        require_positive("The loss's threshold", self.threshold)
        if self.name == "cauchy" and self.threshold is not None and self.threshold <= 1:
            raise OptionError("The Cauchy loss needs a threshold above 1 to have a likelihood.")
