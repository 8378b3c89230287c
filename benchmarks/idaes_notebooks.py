"""Run IDAES's example notebooks, each with its own checks, after `use_as_ipopt()` alone.

    pip install idaes-pse ipython pytest && pip install --no-deps idaes-examples
    python benchmarks/idaes_notebooks.py [PART OF A NAME ...] [--logs FOLDER]

Each notebook's code runs in a process of its own, in a copy of its folder.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

# What a notebook needs besides IPOPT, by a pattern of its path. These are listed, and not run.
NEEDS = {
    r"petsc|solid_oxide_cell|CO2_Adsorption": "the PETSc executable",
    r"degeneracy_hunter": "the SCIP executable",
    r"alamo_training": "the ALAMO executable",
    r"diagnostics/|scaling/|flash_unit|creating_unit_model": "PyNumero's compiled library",
    r"ngcc|supercritical|operations/(compressor|heat_ex|pump|turbine)": "IDAES's Helmholtz library",
    r"estimation_pr|equilibrium_reactor|gibbs_reactor": "IDAES's library of cubic roots",
    r"keras|omlt/flowsheet|best_practices": "TensorFlow",
    r"visualizer": "the network, to download software",
}
PRELUDE = """\
import runpy
import pyomo_ident
pyomo_ident.use_as_ipopt()
display = print
"""
LONGEST = 1800


def notebooks(root: Path) -> dict[str, Path]:
    """Return the versions that hold the checks, by name."""
    paths = sorted(root.rglob("*_test.ipynb"))
    return {path.relative_to(root).as_posix().removesuffix("_test.ipynb"): path for path in paths}


def code_of(path: Path) -> str:
    """Return the code cells as one script, less Jupyter's own commands."""
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code = "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code = re.sub(r'(?m)^%?run (".*")$', r"runpy.run_path(\1)", code)
    return PRELUDE + re.sub(r"(?m)^[%!].*", "", code)


def run(path: Path) -> tuple[bool, float, str]:
    """Return whether a notebook ran to its end, its CPU seconds, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as temporary:
        ignored = shutil.ignore_patterns("*.ipynb")  # Some read data from the folder above.
        above = shutil.copytree(path.parents[1], Path(temporary, "copy"), ignore=ignored)
        folder = above / path.parent.name
        (folder / "cells.py").write_text(code_of(path), "utf-8")
        try:
            done = subprocess.run(
                [sys.executable, "-u", "cells.py"],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                timeout=LONGEST,
            )
            passed, log = done.returncode == 0, done.stdout
        except subprocess.TimeoutExpired:
            passed, log = False, f"TimeoutError: not finished after {LONGEST} s"
    return passed, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the notebooks with these in their path")
    parser.add_argument("--logs", type=Path, help="a folder for what each notebook prints")
    arguments = parser.parse_args()
    if (package := find_spec("idaes_examples")) is None:
        sys.exit("This needs the notebooks: pip install --no-deps idaes-examples")
    results = []
    for name, path in notebooks(Path(package.origin).parent / "notebooks").items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        if need := next((need for key, need in NEEDS.items() if re.search(key, name)), None):
            print(f"not run           {name}: needs {need}", flush=True)
            continue
        passed, seconds, log = run(path)
        results.append(passed)
        errors = re.findall(r"(?m)^[\w.]*(?:Error|Exception)\b.*", log) or ["no message"]
        cause = "" if passed else f": {errors[-1]:.150}"
        print(f"{'passed' if passed else 'FAILED'} {seconds:8.1f} s {name}{cause}", flush=True)
        if arguments.logs:
            arguments.logs.mkdir(parents=True, exist_ok=True)
            (arguments.logs / f"{name.replace('/', '.')}.log").write_text(log, "utf-8")
    print(f"{sum(results)} of {len(results)} notebooks pass their own checks.")


if __name__ == "__main__":
    main()
