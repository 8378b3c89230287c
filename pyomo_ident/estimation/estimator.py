"""One problem, ready to be fitted again and again."""

import numpy as np

from pyomo_ident.errors import DataError
from pyomo_ident.estimation.inputs import per_experiment
from pyomo_ident.estimation.inputs.fitting import InputStrategy
from pyomo_ident.estimation.inputs.route import ReconcilingRoute
from pyomo_ident.estimation.local.minimum import Effort, Minimum
from pyomo_ident.estimation.local.strategy import Strategy
from pyomo_ident.estimation.model_solver import ModelSolver
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State

__all__ = ["Effort", "Estimator", "Minimum"]


class Estimator(ModelSolver):
    """Minimises any objective over any subset of one problem. It can be sent to other processes."""

    def minimise(
        self,
        objective: Objective,
        start: np.ndarray,
        free: np.ndarray,
        near: State | None = None,
        effort: Effort | None = None,
    ) -> Minimum:
        """Minimise over the sorted positions `free`, with the other parameters as in `start`.

        Raises
        ------
        SolveError
            If the model could be solved nowhere on the way.
        """
        if np.isnan(objective.observed).all():
            raise DataError("There is no measurement to fit: every output's value is None.")
        if isinstance(route := self._route_for(objective), ReconcilingRoute):
            strategy = InputStrategy(self.on(route), objective, free, effort or Effort())
            return strategy.minimise(start, near)
        if not len(free):
            point = self.point(objective, free, self.solve(objective, start, near))
            return Minimum(point, True, "none", 0)
        if near is None and (near := per_experiment.descended(self, objective, start, free)):
            start = near.values
        return Strategy(self, effort or Effort()).minimise(objective, start, free, near)
