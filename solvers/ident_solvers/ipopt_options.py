"""IPOPT's options as its library takes them: typed, read from ipopt.opt, and fit for this build."""

import logging
import re
import shlex
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

Value = str | int | float
Options = Mapping[str, Value]

# Every other number is real. The library tells the two apart, and users do not.
_INTEGER = re.compile(
    r".*(_iter|_iters|_steps|_level|_trigger|_iter_max|_resets|_index|_history|_skipping|_order)"
    r"|max_soc|soc_method|num_linear_variables|mumps_(mem_percent|.*scaling|mpi_communicator)"
    r"|ma\d\d_(.*_size|node_amalgamation|small_pivot_flag|buffer_.*|maxstore|nemin)"
    r"|spral_(cpu_block_size|nemin)|pardiso\w*_msglvl|\w+_num_threads"
)
_OTHER_SOLVERS = re.compile(r"(ma\d\d|pardiso(?:mkl)?|wsmp|spral)(?:_(\w+))?")
_FROM_HSL: dict[tuple[str, Value], str] = {
    ("linear_system_scaling", "mc19"): "none",
    ("nlp_scaling_method", "equilibration-based"): "gradient-based",
    ("dependency_detector", "ma28"): "mumps",
}
_MUMPS_PIVOTS = {"pivtol": 1e-6, "pivtolmax": 0.1}  # Its defaults, which HSL's are far below.


class InvalidOptionError(ValueError):
    """IPOPT does not know an option, or does not accept its value."""


def typed(name: str, value: Value) -> Value:
    """Return a value in the type that the option has. A number may come as text."""
    if isinstance(value, str) and not name.endswith(("_file", "_name", "lib")):
        with suppress(ValueError):
            value = float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", value))
    if isinstance(value, str):
        return value
    return int(value) if _INTEGER.fullmatch(name) and float(value).is_integer() else float(value)


def options_file(options: Options) -> tuple[Path | None, dict[str, str]]:
    """Return the file that IPOPT would read, if there is one, and the options in it."""
    path = Path(str(options.get("option_file_name", "ipopt.opt")))
    if not path.is_file():
        return None, {}
    path = path.resolve()
    lines = shlex.shlex(path.read_text("utf-8-sig", "replace"), posix=True)
    lines.whitespace_split, lines.escape, lines.quotes = True, "", '"'
    try:
        words = list(lines)
    except ValueError:
        raise InvalidOptionError(f"{path} opens a quotation that it does not close") from None
    if len(words) % 2:
        raise InvalidOptionError(f"{path} must give each option one value, as in 'tol 1e-6'")
    return path, dict(zip(words[::2], words[1::2], strict=True))


def for_this_build(options: Options, runs: Callable[[Options], bool]) -> dict[str, Value]:
    """Put MUMPS in the place of the linear solvers that IPOPT lacks. `runs` tries options out."""
    libraries = {name: value for name, value in options.items() if name.endswith("lib")}
    adapted = dict(options)
    for name, value in options.items():
        solver = _OTHER_SOLVERS.fullmatch(str(value) if name == "linear_solver" else name)
        if solver and not runs({"linear_solver": solver[1], **libraries}):
            del adapted[name]
            if solver[2] in _MUMPS_PIVOTS and not isinstance(value, str):
                own = f"mumps_{solver[2]}"
                adapted[own] = max(value, adapted.get(own, _MUMPS_PIVOTS[solver[2]]), key=float)
            _note()
        elif (name, value) in _FROM_HSL and not runs({"linear_solver": "ma27", **libraries}):
            adapted[name] = _FROM_HSL[name, value]
            _note()
    return adapted


@cache
def _note() -> None:
    logging.getLogger("pyomo_ident").warning(
        "This IPOPT has no HSL solvers, such as MA27 and MA57. It uses MUMPS instead, with their "
        "pivot tolerances and without their other options."
    )
