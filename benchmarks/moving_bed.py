"""The time and memory of one fit of the moving bed. The target is under 2 minutes and 4 GB."""

import argparse
import resource
import sys
import time
from pathlib import Path

import pyomo_ident as pi

FOLDER = Path(__file__).parents[1] / "flowsheets" / "moving_bed"


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["ipopt", "lm"], default="ipopt")
    method = parser.parse_args().method

    wall, cpu = time.perf_counter(), time.process_time()
    problem = pi.load_study(FOLDER).problem
    pi.estimate(problem, subset=[])  # Builds both meshes, which the problem then keeps.
    built = time.process_time() - cpu
    fit = pi.estimate(problem, method=method)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    print(fit.summary(), end="\n\n")
    print(f"{len(fit._minimum.state.vector):,} variables, {peak_gigabytes():.2f} GB at the peak")
    print(f"{wall:.0f} s, of which {cpu:.0f} s of CPU: {built:.0f} s to build and solve two meshes")


if __name__ == "__main__":
    main()
