"""Seeds that give the same numbers however the tasks are spread over workers."""

import secrets

import numpy as np

from pyomo_ident.errors import OptionError


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed, or draw one, which the result must then report."""
    if seed is None:
        return secrets.randbits(32)  # short enough to type, and exact in JSON
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise OptionError(f"seed must be a whole number of at least 0, or None, not {seed!r}.")
    return int(seed)


def spawn_seeds(seed: int, count: int) -> list[np.random.SeedSequence]:
    """Return an independent seed for each task. Asking for more leaves the first ones the same."""
    return np.random.SeedSequence(seed).spawn(count)
