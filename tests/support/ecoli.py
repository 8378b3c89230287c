"""The E. coli flowsheet on its real measurements, which lie among the reference data.

`folder` is the reference data's folder, or its subfolder `ecoli`.
"""

import runpy
from pathlib import Path

import pandas as pd

MODEL = Path(__file__).parents[2] / "flowsheets" / "ecoli" / "model.py"


def build():
    return runpy.run_path(str(MODEL))["build"]()


def _read(folder, name):
    folder = Path(folder)
    return pd.read_csv((folder / "ecoli" if (folder / "ecoli").is_dir() else folder) / name)


def real_data(folder):
    """The 110 measurements, a row for each time: columns `time`, `pep`, `pep_sigma` and so on."""
    points = _read(folder, "measurements.csv")
    points["species"] = points["species"].str.removeprefix("c")
    wide = points.pivot(index="time", columns="species", values=["value", "sigma"])
    table = wide["value"].join(wide["sigma"].add_suffix("_sigma"))
    return table.rename_axis(columns=None).reset_index()


def nominal_values(folder):
    """The benchmark's starts by Pyomo name: the model's own values, rounded to six digits."""
    return _read(folder, "parameters.csv").set_index("id")["nominal"].to_dict()


def best_known_values(folder):
    """The best published fit, by Pyomo name."""
    return _read(folder, "parameters.csv").set_index("id")["best"].to_dict()


def real_problem(folder):
    """All 116 constants, on a log scale within the benchmark's bounds, from the nominal values."""
    import pyomo_ident as pi

    data = real_data(folder)
    parameters = [
        pi.Parameter(row.id, start=row.nominal, bounds=(row.lower, row.upper), log=True)
        for row in _read(folder, "parameters.csv").itertuples()
    ]
    outputs = {
        name: pi.Output(f"c[*,{name}]", sigma=f"{name}_sigma")
        for name in data.columns
        if f"{name}_sigma" in data.columns
    }
    return pi.Problem(build(), data, parameters=parameters, outputs=outputs, time="time")
