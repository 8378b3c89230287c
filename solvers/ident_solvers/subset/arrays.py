"""The kinds of array that subset selection passes around, and when two numbers tie."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

TOLERANCE = 1e-9
"""Scores closer than this tie. Scores are logarithms, so it is relative."""
