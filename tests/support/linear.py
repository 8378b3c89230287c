"""Linear regressions with a known design, on which a procedure can be checked by algebra."""

import numpy as np
import pandas as pd

from support.models import regression


def linear_problem(design, y, starts, sigma=None, **options):
    """Fit y = design @ (p0, p1, ...). A start is a number, or the keywords of a `Parameter`."""
    count = design.shape[1]
    data = pd.DataFrame(design, columns=[f"x{j}" for j in range(count)]).assign(y=y)

    def formula(m):
        return sum(m.component(f"p{j}") * m.component(f"x{j}") for j in range(count))

    return regression(formula, data, {f"p{j}": s for j, s in enumerate(starts)}, sigma, **options)


def graded(seed, count=6, rows=20, sigma=0.1):
    """Return a design whose effects fade from column to column, its data, and starts 20% off."""
    rng = np.random.default_rng(seed)
    design = (rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1))) / 3.0 ** np.arange(count)
    y = design.sum(axis=1) + rng.normal(0, sigma, rows)
    return design, y, 1 + 0.2 * rng.choice([-1, 1], count)


def least_squares(design, y, starts, subset):
    """Return every value and the sum of squares, with the columns `subset` alone estimated."""
    values, chosen = np.array(starts, dtype=float), list(subset)
    values[chosen] += np.linalg.lstsq(design[:, chosen], y - design @ values, rcond=None)[0]
    return values, float(np.sum((y - design @ values) ** 2))


def positions(names):
    return [int(name[1:]) for name in names]
