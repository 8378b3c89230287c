"""Random kinetic and transport models, each in random Pyomo idioms, compared with SciPy.

Simulations and sensitivities are compared. Each trial is appended to a file, and a run that is
started again with that file goes on where it stopped.
Usage: python benchmarks/idioms.py [--models 2000] [--first 0] [--record idioms.jsonl]
"""

import argparse
import json
import sys
import time
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.idiom_trials import trial


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--record", type=Path, default=Path("idioms.jsonl"))
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    lines = options.record.read_text().splitlines() if options.record.exists() else []
    rows = {row["seed"]: row for row in map(json.loads, lines)}
    for seed in (seed for seed in seeds if seed not in rows):
        began = time.process_time()
        try:
            row = trial(seed)._asdict()
        except Exception as error:
            row = {"seed": seed, "kind": "unknown", "verdict": "crashed", "said": repr(error)}
        rows[seed] = row | {"seconds": time.process_time() - began}
        with options.record.open("a") as record:
            print(json.dumps(rows[seed]), file=record)

    table = pd.DataFrame([rows[seed] for seed in seeds])
    table["grid"] = table["idioms"].str["grid"]
    for column in ("kind", "grid"):
        print(pd.crosstab(table[column], table["verdict"], margins=True), end="\n\n")
    errors = table.loc[table["grid"] == "none", ["simulation_error", "sensitivity_error"]]
    print("Errors on our own meshes:", errors.quantile([0.5, 0.99, 1]), sep="\n")
    print(f"\n{table['seconds'].sum():.0f} CPU seconds")
    failed = table[~table["verdict"].isin(["right", "warned"])]
    for row in failed.itertuples():
        print(f"seed {row.seed}: {row.verdict}. {row.said:.200}")
    refused = int((failed["verdict"] == "refused").sum())
    return int(len(failed) > refused or refused >= 0.01 * len(table))


if __name__ == "__main__":
    sys.exit(main())
