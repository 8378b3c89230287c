"""The record of one subset that was tried."""

from dataclasses import dataclass

import numpy as np

from pyomo_ident.procedures.estimability import Fault
from pyomo_ident.procedures.settings import Subset


@dataclass(eq=False)
class Trial:
    """An estimation's outcome, and what the procedure made of it.

    Attributes
    ----------
    zeroed
        The fixed parameters that are at zero instead of their starts.
    values
        Every parameter, where the estimation ended.
    total
        The objective with the priors' terms, or NaN if there was no estimate.
    estimated
        False if the subset was judged by its sensitivities alone.
    kept
        Whether the procedure took the subset. Only those kept can be the answer.
    proven
        Whether exact selection at these estimates proved this subset the best of its size.
    aside
        The parameters which that selection could not choose.
    needed
        Those that it had to choose, because the data reject their starts.
    """

    subset: Subset
    values: np.ndarray
    total: float
    fault: Fault | None = None
    zeroed: Subset = ()
    estimated: bool = True
    stage: str = "selection"
    added: tuple[int, ...] = ()
    kept: bool = False
    remark: str = ""
    proven: bool = False
    aside: Subset = ()
    needed: Subset = ()

    @property
    def key(self) -> tuple[bool, Subset, Subset]:
        return self.stage == "reference", self.subset, self.zeroed

    def keep(self, remark: str) -> None:
        self.kept, self.remark = True, remark

    def drop(self, remark: str) -> None:
        self.kept, self.remark = False, remark
