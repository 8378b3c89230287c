"""Make the synthetic data.csv from the complex modulus, independently of the Pyomo model."""

from pathlib import Path

import numpy as np
import pandas as pd

TRUE = {
    f"eta[{k}]": eta for k, eta in enumerate([12.9, 94.8, 586, 2670, 9800, 18900, 18000, 1000], 1)
}
TIMES = np.logspace(-4, 3, 8)
OMEGA = np.logspace(-2, 4, 25)  # the slowest mode, at 1e-3 rad/s, lies outside
RELATIVE_NOISE = 0.03


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the moduli without noise."""
    s = 1j * OMEGA[:, None]
    modulus = (s / (1 + s * TIMES)) @ [values[name] for name in TRUE]
    return pd.DataFrame({"omega": OMEGA, "storage": modulus.real, "loss": modulus.imag})


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measured moduli, and their standard deviations."""
    table, rng = exact(), np.random.default_rng(seed)
    for modulus in ("storage", "loss"):
        table[f"{modulus}_sigma"] = RELATIVE_NOISE * table[modulus]
        table[modulus] = rng.normal(table[modulus], table[f"{modulus}_sigma"])
    return table


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
