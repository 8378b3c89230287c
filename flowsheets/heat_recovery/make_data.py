"""Make the synthetic data.csv from the exchanger's effectiveness, without the Pyomo model."""

from pathlib import Path

import numpy as np
import pandas as pd

TRUE = {"UA": 45.0, "exponent": 0.6}
BIAS = {"F_through": 0.9}  # kg/s, which is three of its sigmas
SIGMA = {
    **{"F_feed": 0.3, "F_bypass": 0.15, "F_through": 0.3, "F_mixed": 0.3, "F_product": 0.25},
    **{"T_feed": 0.5, "T_heated": 0.5, "T_mixed": 0.5, "T_product": 1.0, "T_cooled": 0.5},
}
HOURS = 48
OUTAGE = slice(20, 25)  # The hours in which the product's flow meter gave nothing.


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the hourly flows and temperatures without noise or bias."""
    phase = 2 * np.pi * np.arange(HOURS) / 24
    feed, bypass = 21 + 4 * np.sin(phase), 5 + 2 * np.sin(1.7 * phase + 1)
    product, through = 12 + 2 * np.cos(0.6 * phase), feed - bypass
    cold_in, hot_in = 25 + 4 * np.sin(phase - 2), 150 + 6 * np.sin(0.35 * phase)

    cold, hot = 4.0 * through, 2.5 * product
    least, ratio = np.minimum(cold, hot), np.minimum(cold, hot) / np.maximum(cold, hot)
    units = values["UA"] * (through / 15) ** values["exponent"] / least
    decay = np.exp(-units * (1 - ratio))
    duty = (1 - decay) / (1 - ratio * decay) * least * (hot_in - cold_in)
    flows = [feed, bypass, through, feed, product]
    heated, mixed = cold_in + duty / cold, cold_in + duty / (4.0 * feed)
    temperatures = [cold_in, heated, mixed, hot_in, hot_in - duty / hot]
    return pd.DataFrame(dict(zip(SIGMA, flows + temperatures, strict=True)))


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the readings, with Gaussian noise, one biased meter and one outage."""
    table = exact()
    table += np.random.default_rng(seed).normal(0, list(SIGMA.values()), table.shape)
    table[list(BIAS)] += list(BIAS.values())
    table.loc[OUTAGE, "F_product"] = np.nan
    return table


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
