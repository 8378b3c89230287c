"""A fit's estimates as they are shown, in a summary and in the report alike."""

import numpy as np
import pandas as pd

from pyomo_ident.rounding import rounded, rounded_table

ON_THE_COLUMNS = (
    "The total error and its interval allow for errors in the parameters that are held. The "
    "conditional ones take those as exact."
)


def shown_estimates(table: pd.DataFrame) -> pd.DataFrame:
    """Round a table of estimates. The total errors lead, unless they are the conditional ones."""
    columns, shown = ["std_error", "lower", "upper"], {}
    plain, totals = (
        table[columns].astype(float),
        table[[f"total_{c}" for c in columns]].astype(float),
    )
    errors, conditional = totals["total_std_error"], plain["std_error"]
    ends = rounded_table(
        pd.concat([table["value"].astype(float), totals.iloc[:, 1:]], axis=1), errors
    )
    differ = not np.allclose(errors, conditional, 1e-3, 0.0, equal_nan=True)
    shown["value"] = ends["value"]
    shown["total error" if differ else "std error"] = list(map(rounded, errors, errors))
    shown["95% lower"], shown["95% upper"] = ends["total_lower"], ends["total_upper"]
    if differ:
        shown["conditional 95%"] = [
            "-" if pd.isna(error) else f"{rounded(lower, error)} to {rounded(upper, error)}"
            for error, lower, upper in plain.to_numpy()
        ]
        if table["widened_by"].any():
            shown["widened by"] = table["widened_by"]
    if (remarks := table["status"].replace("estimated", "")).any():
        shown["note"] = remarks
    return pd.DataFrame(shown, table.index)
