"""Time the reading of synthetic tables of measurements."""

import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_ident.tables import load_table


def synthetic(rows: int, columns: int) -> pd.DataFrame:
    values = np.random.default_rng(0).random((rows, columns)).round(6)
    return pd.DataFrame(values, columns=["time", *(f"y{n}" for n in range(1, columns))])


def report(title: str, data: object, frame: pd.DataFrame, repeat: int) -> None:
    numeric = list(frame.columns[1:])
    times = timeit.repeat(
        lambda: load_table(data, numeric=numeric, time="time"), number=1, repeat=repeat
    )
    print(f"{title:10} {len(frame):7,} x {frame.shape[1]:<5} {1000 * min(times):8.2f} ms")


def main() -> None:
    for shape in (1000, 10), (100_000, 10), (1000, 1000):
        frame = synthetic(*shape)
        report("DataFrame", frame, frame, 20)
    with tempfile.TemporaryDirectory() as folder:
        frame, path = synthetic(100_000, 10), Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        report("CSV", path, frame, 2)
        frame, path = synthetic(10_000, 10), Path(folder, "data.xlsx")
        frame.to_excel(path, index=False)
        report("Excel", path, frame, 2)


if __name__ == "__main__":
    main()
