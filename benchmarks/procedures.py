"""The procedures on E. coli's real measurements.

python benchmarks/procedures.py REFERENCE_DATA [procedure ...] [--max-estimations N]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo_ident as pi

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import ecoli  # noqa: E402

PROCEDURES = ["optimal", "accelerated", "selest", "modred", "intensive"]


def on_ecoli(folder: Path, procedure: str, most: int | None) -> str:
    wall, cpu = time.perf_counter(), time.process_time()
    result = pi.identify(ecoli.real_problem(folder), procedure, max_estimations=most)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{procedure:12} {len(result.subset):4} {len(result.fit.at_bound):8} "
        f"{result.fit.objective:9.1f} {result.estimations:11} {time.perf_counter() - wall:6.0f} "
        f"{time.process_time() - cpu:5.0f} {peak:6.0f}{'' if result.complete else ' unfinished'}"
    )


def ecoli_table(arguments: argparse.Namespace) -> None:
    print("procedure    size at bound objective estimations wall s CPU s     MB")
    for procedure in arguments.procedures:
        # A process each, so that the time includes transcription and the peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row = pool.submit(on_ecoli, arguments.folder, procedure, arguments.max_estimations)
            print(row.result(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("procedures", nargs="*", default=PROCEDURES)
    parser.add_argument("--max-estimations", type=int)
    ecoli_table(parser.parse_args())


if __name__ == "__main__":
    main()
