"""The structural test: published models, large ones, and random ones against the numerical rank.

Usage: python benchmarks/structural.py [--models models.json] [--seeds 200]
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np

import pyomo_ident as pi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.formulas import (
    dynamic_problem,
    numerical_null_space,
    published_problem,
    random_network,
)


def timed(problem: pi.Problem, **options: object) -> tuple[pi.Structure, float]:
    began = time.process_time()
    return pi.structural(problem, **options), time.process_time() - began


def published(path: Path) -> None:
    for options, key in (
        ({}, "unidentifiable_parameters_with_known_generic_initial_states"),
        ({"initial": "unknown", "free_inputs": True}, "unidentifiable_parameters"),
        ({"initial": "unknown"}, "unidentifiable_parameters"),
    ):
        right, seconds = 0, {}
        for case in json.loads(path.read_text()):
            result, seconds[case["name"]] = timed(published_problem(case), **options)
            right += set(result.unidentifiable) == set(case[key]) and not result.undecided
        slowest = max(seconds, key=seconds.__getitem__)
        print(f"{options}: {right} of {len(seconds)}; {slowest} took {seconds[slowest]:.2f} s")


def chain(law: str, measured: range, start: float, size: int = 100) -> pi.Problem:
    """Each species turns into the next by a law with two parameters."""
    random = np.random.default_rng(0)
    values = {f"{name}{n}": random.uniform(0.5, 1.5) for n in range(size) for name in "ab"}
    rates = [
        "0",
        *(law.format(a=f"a{n}", b=f"b{n}", x=f"x{n}", y=f"x{(n + 1) % size}") for n in range(size)),
    ]
    slopes = {f"x{n}": f"{rates[n]} - ({rates[n + 1]})" for n in range(size)}
    starts = {name: start * random.uniform(0.5, 1.5) for name in slopes} | {"x0": 1.0}
    return dynamic_problem(values, slopes, [f"x{n}" for n in measured], starts)


def large() -> None:
    saturating, last, tenth = "{a}*{x}/({b} + {x})", range(99, 100), range(9, 100, 10)
    for title, problem, initial in (
        ("saturating, one output", chain(saturating, last, 1.0), "known"),
        ("saturating, one output", chain(saturating, last, 1.0), "unknown"),
        ("saturating, ten outputs, from zero", chain(saturating, tenth, 0.0), "known"),
        ("reversible, one output, from zero", chain("{a}*{x} - {b}*{y}", last, 0.0), "known"),
        ("tied in pairs, ten outputs", chain("{a}*{b}*{x}", tenth, 1.0), "known"),
        ("unknown orders, ten outputs", chain("{a}*{x}**{b}", tenth, 1.0), "known"),
    ):
        result, seconds = timed(problem, initial=initial)
        counts = len(result.identifiable), len(result.combinations), len(result.warnings)
        print(f"{title}, start {initial}: {seconds:.1f} s;", end=" ")
        print("{} identifiable, {} combinations, {} warnings".format(*counts), flush=True)


def random_models(seeds: int) -> None:
    agree = unclear = tied = 0
    for seed in range(seeds):
        network = random_network(seed)
        sizes, directions = numerical_null_space(*network)
        sizes = sizes / max(sizes[0], 1.0)
        null, result = directions[sizes <= 1e-13], pi.structural(dynamic_problem(*network))
        moved = np.array(list(network[0]))[np.abs(null).max(axis=0, initial=0) > 1e-5].tolist()
        if result.unidentifiable == moved and len(result.fix) == len(null):
            agree, tied = agree + 1, tied + bool(moved)
        elif ((sizes > 1e-15) & (sizes < 1e-10)).any():
            unclear += 1
        else:
            print("differs:", seed, result.unidentifiable, moved, sizes)
    print(f"{agree} of {seeds} agree, {tied} of them with ties; {unclear} have no clear rank")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="equations and answers, as JSON")
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    if arguments.models:
        published(arguments.models)
    large()
    random_models(arguments.seeds)
