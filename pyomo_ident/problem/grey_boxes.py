"""An `ExternalGreyBoxModel` as scalar external functions: one for each value that it computes."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
from pyomo.core.base.external import ExternalFunction
from scipy import sparse

# For each kind of value: the methods for it and its two derivatives, and for the multipliers.
_METHODS = {
    "equalities": (
        "evaluate_equality_constraints",
        "evaluate_jacobian_equality_constraints",
        "evaluate_hessian_equality_constraints",
        "set_equality_constraint_multipliers",
    ),
    "outputs": (
        "evaluate_outputs",
        "evaluate_jacobian_outputs",
        "evaluate_hessian_outputs",
        "set_output_constraint_multipliers",
    ),
    "objective": (
        "evaluate_objective",
        "evaluate_grad_objective",
        "evaluate_hessian_objective",
        "",
    ),
}
_REMEMBERED = 4096  # Each row is evaluated at every operating point before the next row is.
_in_use = threading.RLock()  # A grey box keeps its inputs between calls.


class GreyBox:
    """Evaluates an external model once for all its rows."""

    def __init__(self, model: Any, name: str) -> None:
        self.model, self.name = model, name
        self.counts = {
            "equalities": model.n_equality_constraints(),
            "outputs": model.n_outputs(),
            "objective": int(getattr(model, "has_objective", bool)()),
        }
        self.values = lru_cache(_REMEMBERED)(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return GreyBox, (self.model, self.name)

    def functions(self, kind: str) -> list[ExternalFunction]:
        """Return the rows of the "equalities", the "outputs" or the "objective"."""
        return [_Row(self, kind, row) for row in range(self.counts[kind])]

    def _values(self, kind: str, order: int, x: tuple[float, ...]) -> np.ndarray | None:
        """Return the values or the Jacobian, or None if the model does not give that."""
        with _in_use:
            self.model.set_input_values(np.array(x))
            try:
                found = getattr(self.model, _METHODS[kind][order])()
            except NotImplementedError:
                if order:
                    return None
                raise TypeError(f"it has no {_METHODS[kind][0]}") from None
            return _dense(found, (self.counts[kind], *(len(x),) * order), _METHODS[kind][order])

    def hessian(self, kind: str, row: int, x: tuple[float, ...]) -> np.ndarray | None:
        """Return the lower triangle of one row's Hessian, if the model gives it."""
        *_, method, setter = _METHODS[kind]
        with _in_use:
            try:
                self.model.set_input_values(np.array(x))
                if setter and hasattr(self.model, method):
                    getattr(self.model, setter)(np.eye(1, self.counts[kind], row)[0])
                found = getattr(self.model, method, lambda: None)()
            except NotImplementedError:
                return None
            if found is None:
                return None
            hessian = _dense(found, (len(x), len(x)), method)
        if np.triu(hessian, 1).any() and not np.tril(hessian, -1).any():
            hessian = hessian.T
        return hessian[np.tril_indices(len(x))]


def _dense(found: Any, shape: tuple[int, ...], method: str) -> np.ndarray:
    array = np.array(found.toarray() if sparse.issparse(found) else found, dtype=float)
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise TypeError(f"{method} returned the shape {array.shape}, not {shape}")
    return array.reshape(shape)


class _Row(ExternalFunction):
    """One value of a grey box. A derivative that the box does not give is None."""

    def __init__(self, box: GreyBox, kind: str, row: int) -> None:
        super().__init__(name=box.name)
        self._box, self._kind, self._row = box, kind, row

    def _evaluate(self, args: list[float], fixed: Any, fgh: int) -> list[Any]:
        found: list[Any] = [None] * 3
        if fgh == 2:
            found[2] = self._box.hessian(self._kind, self._row, tuple(args))
        elif (values := self._box.values(self._kind, fgh, tuple(args))) is not None:
            found[fgh] = values[self._row]
        return found
