"""Time pyomo_ident beside its peers, check the answers, and write docs/speed.md's tables.

    python benchmarks/speed.py                   # everything: about 20 minutes
    python benchmarks/speed.py network-20 longhi # these problems only, printed and not written

Every run is a new process with one BLAS thread. Imports and the making of data are not timed.
"""

import argparse
import gc
import json
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
PROBLEMS = [f"network-{n}" for n in (2, 20, 200, 2000)] + [
    "pinene",
    "longhi",
    "ecoli",
    "steady-1000",
]
US, PEERS = "pyomo_ident", ["parmest", "SciPy", "CVODES"]
TOO_LONG = {("network-2000", "parmest"), ("network-2000", "SciPy")}  # Ten times network-200.
RUNS, SECONDS_FOR_REPEATS, TIME_LIMIT = 3, 10, 120
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    added_megabytes: float
    values: list[float]
    details: dict[str, Any]


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run_once(problem: str, tool: str) -> Timing:
    """Run a tool in this process. Its peak memory includes that of a solver's executable."""
    import casadi
    import pyomo.contrib.parmest.parmest  # noqa: F401
    from cases import CASES
    from peers import ipopt_on_path
    from tools import TOOLS

    import pyomo_ident as pi
    from ident_solvers.ipopt import backend

    warnings.simplefilter("ignore", FutureWarning)  # CasADi warns of the peers' NumPy calls.
    case, experiments = CASES[problem](), None
    backend(), [getattr(pi, name) for name in pi.__all__], casadi.load_integrator("cvodes")
    if tool.endswith("built"):
        experiments = case.experiments()
        for experiment in experiments:
            experiment.get_labeled_model()
    with ipopt_on_path() as solver:
        gc.collect()  # Otherwise a tool may pay for what the imports left.
        before, began = peak_megabytes(), time.perf_counter()
        values = TOOLS[tool](case, experiments)
        seconds = time.perf_counter() - began
    # A child's peak starts at its parent's size, so the two cannot be added.
    peak = max(peak_megabytes(), peak_megabytes(resource.RUSAGE_CHILDREN))
    return Timing(seconds, peak, peak - before, values.tolist(), {"solver": solver})


def inside_fit(problem: str) -> dict[str, Any]:
    """Return a fit's standard errors, its size, IPOPT's share, and the cost of warm starts."""
    import cProfile
    import pstats

    from cases import CASES

    import pyomo_ident as pi

    case, profiler = CASES[problem](), cProfile.Profile()
    fit = profiler.runcall(lambda: pi.estimate(case.problem()))
    own = {key[2]: entry[2] for key, entry in pstats.Stats(profiler).stats.items()}
    total = pstats.Stats(profiler).total_tt
    shares = {
        "IPOPT": own["_run_cyipopt"],
        "SuperLU": sum(t for n, t in own.items() if "uper" in n),
    }
    shares["CVODES"] = sum(t for name, t in own.items() if "Function_call" in name)
    errors = fit.std_errors.fillna(0.01 * fit.values)  # For a parameter at its bound.
    found = {"errors": errors.tolist(), "variables": len(fit._minimum.state.vector)}
    found["shares"] = {name: seconds / total for name, seconds in shares.items()}
    if problem == "network-20":
        began = time.perf_counter()
        pi.bootstrap(fit, 20, seed=0)
        found["warm"] = (time.perf_counter() - began) / 20
    return found


def _child(*arguments: str) -> Any:
    command = [sys.executable, __file__, "--child", *arguments]
    try:
        done = subprocess.run(
            command, env=ENVIRONMENT, capture_output=True, text=True, timeout=TIME_LIMIT
        )
    except subprocess.TimeoutExpired:
        return f"over {TIME_LIMIT} s"
    if done.returncode:
        print(arguments, done.stderr[-600:], file=sys.stderr)
        return "failed"
    return json.loads(done.stdout.splitlines()[-1])


@cache
def measured(problem: str, tool: str) -> Timing | str:
    """Return the run with the median time: of three, or of one that takes long."""
    runs: list[Timing] = []
    while len(runs) < RUNS and (
        sum(run.seconds for run in runs) < SECONDS_FOR_REPEATS or len(runs) % 2 == 0
    ):
        reply = "not run" if (problem, tool) in TOO_LONG else _child(problem, tool)
        if isinstance(reply, str):
            return reply
        runs.append(Timing(*reply))
    print(f"{problem}, {tool}: {[round(run.seconds, 2) for run in runs]}", file=sys.stderr)
    return sorted(runs)[len(runs) // 2]


@cache
def details(problem: str) -> dict[str, Any]:
    return _child(problem)


def _cell(problem: str, tool: str) -> str:
    ours, theirs = measured(problem, US), measured(problem, tool)
    if isinstance(ours, str) or isinstance(theirs, str):
        return str(theirs)
    if tool == US:
        return f"{ours.seconds:.2f} s, {ours.megabytes:.0f} MB"
    pairs = zip(ours.values, theirs.values, details(problem)["errors"], strict=True)
    distance = max(abs(a - b) / error for a, b, error in pairs)
    differs = f"; off by {distance:.2g} standard errors" if distance > 0.1 else ""
    return f"{theirs.seconds / ours.seconds:.3g}x, {theirs.megabytes:.0f} MB{differs}"


def _markdown(rows: list[list[str]]) -> str:
    rows.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def comparison(problems: list[str]) -> str:
    rows = [
        [name, f"{details(name)['variables']:,}", *(_cell(name, tool) for tool in (US, *PEERS))]
        for name in problems
        if not isinstance(measured(name, US), str)
    ]
    return _markdown([["Problem", "Variables", US, *PEERS], *rows])


def _start_up(*arguments: str) -> float:
    def once() -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(7))


def targets() -> str:
    rows = [["Work", "Target", "Measured", "Met"]]

    def add(work: str, value: float, limit: float, at_least: bool, unit: str = "x") -> None:
        target = f"at {'least' if at_least else 'most'} {limit:g}{unit}"
        met = value >= limit if at_least else value <= limit
        rows.append([work, target, f"{value:.3g}{unit}", "yes" if met else "**no**"])

    def timing(problem: str, tool: str = US) -> Timing:
        found = measured(problem, tool)
        assert isinstance(found, Timing), (problem, tool, found)
        return found

    for work, theirs, ours, limit in [
        ("Network-20: faster than parmest", "parmest", US, 15),
        ("Network-20: faster than CVODES", "CVODES", US, 1),
        ("Network-20: faster than parmest with covariance", "parmest, with covariance", US, 60),
        ("Built parmest experiments: faster than parmest", "parmest, built", f"{US}, built", 1),
        ("The same, with covariance", "parmest, with covariance, built", f"{US}, built", 4),
    ]:
        add(
            work,
            timing("network-20", theirs).seconds / timing("network-20", ours).seconds,
            limit,
            True,
        )
    for work, small, large in [
        ("20 to 200 experiments", "network-20", "network-200"),
        ("200 to 2,000 experiments", "network-200", "network-2000"),
        ("20 to 200 samples", "network-20", "network-20, 200 samples"),
        ("20 to 200 elements", "network-20, 20 elements", "network-20, 200 elements"),
    ]:
        add(f"{work}: time", timing(large).seconds / timing(small).seconds, 12, False)
        add(f"{work}: peak memory", timing(large).megabytes / timing(small).megabytes, 12, False)
    add("2,000 experiments: peak memory", timing("network-2000").megabytes / 1024, 8, False, " GB")
    shares = details("network-200")["shares"]
    others = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if name != "IPOPT")
    add(f"Network-200: time outside IPOPT ({others})", 100 * (1 - shares["IPOPT"]), 25, False, "%")
    warm = details("network-20")["warm"] / timing("network-20").seconds
    add("Network-20: a bootstrap's re-solve, against a cold fit", 100 * warm, 33, False, "%")
    base = _start_up("-c", "import pyomo.environ, pandas")
    add(
        "`import pyomo_ident`, against Pyomo and pandas",
        _start_up("-c", "import pyomo_ident") / base,
        1.5,
        False,
    )
    add(
        "`pyomo-ident --help`, against the same",
        _start_up("-m", "pyomo_ident", "--help") / base,
        1.5,
        False,
    )
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    solver = timing("network-20", "parmest").details["solver"]
    return f"{_markdown(rows)}\n\nMeasured on {machine}. parmest ran with {solver}."


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        function = run_once if len(arguments.problems) == 2 else inside_fit
        print("\n" + json.dumps(function(*arguments.problems)))
    elif arguments.problems:
        print(comparison(arguments.problems))
    else:
        for name, make in (("comparison", lambda: comparison(PROBLEMS)), ("targets", targets)):
            print(table := make())
            pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
            PAGE.write_text(
                re.sub(pattern, rf"\g<1>{table}\n\g<2>", PAGE.read_text(), count=1, flags=re.S)
            )


if __name__ == "__main__":
    main()
