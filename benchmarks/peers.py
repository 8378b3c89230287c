"""Running parmest on the benchmarks' problems."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.common import Executable

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support import network


@contextmanager
def ipopt_on_path() -> Iterator[str]:
    """Make sure that parmest finds an `ipopt`, and yield "IPOPT" or "POUNCE" for which it is."""
    if shutil.which("ipopt"):
        yield "IPOPT"
        return
    path = os.environ["PATH"]
    # The package's own binary comes first: its launcher starts Python for every solve.
    package = find_spec("pounce")
    folders = [str(Path(package.origin).parent / "bin")] if package and package.origin else []
    pounce = shutil.which("pounce", path=os.pathsep.join([*folders, path]))
    if pounce is None:
        sys.exit('parmest needs `ipopt` on PATH, or POUNCE: pip install ".[benchmark]"')
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "ipopt").symlink_to(pounce)
        os.environ["PATH"] = f"{folder}{os.pathsep}{path}"
        Executable("ipopt").rehash()
        try:
            yield "POUNCE"
        finally:
            os.environ["PATH"] = path


class Experiment:
    """A parmest experiment, whose model is built when it is first asked for."""

    def __init__(self, build: Callable[..., Any], *arguments: Any) -> None:
        self._build, self._arguments, self.model = build, arguments, None

    def get_labeled_model(self) -> Any:
        if self.model is None:
            self.model = self._build(*self._arguments)
        return self.model


def labelled(m: Any, parameters: list[Any], measured: list[tuple[Any, float, float]]) -> Any:
    """Add parmest's suffixes. Each measurement is a component, its value and its sigma."""
    for name in ("experiment_outputs", "measurement_error", "unknown_parameters"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
    m.unknown_parameters.update((each, pyo.ComponentUID(each)) for each in parameters)
    for component, value, sigma in measured:
        m.experiment_outputs[component], m.measurement_error[component] = value, sigma
    return m


def collocated(m: Any, times: Any, elements: int) -> Any:
    """Discretise time with three Radau points, and with the samples among the boundaries."""
    m.t.update(map(float, times))
    m.t._fe = sorted(m.t)  # Otherwise Pyomo.DAE keeps the elements that the set was built with.
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.t, nfe=elements, ncp=3)
    return m


def _network_model(run: pd.DataFrame) -> Any:
    m, first = network.build(), run.iloc[0]
    m.T, m.x[1, 0], m.x[2, 0] = first["T"], first["a"], first["b"]
    collocated(m, run.time, len(run))
    measured = [
        (m.x[number, time], value, network.SIGMA)
        for number, name in enumerate(network.SPECIES, 1)
        for time, value in zip(run.time, run[name], strict=True)
    ]
    return labelled(m, list(m.p.values()), measured)


def network_experiments(table: pd.DataFrame) -> list[Experiment]:
    """Return the network problem for parmest, with one element between samples."""
    return [Experiment(_network_model, run) for _, run in table.groupby("run")]


def parmest_estimator(experiments: list[Any], options: Mapping[str, Any] | None = None) -> Any:
    """Return parmest's estimator, for weighted least squares."""
    from pyomo.contrib.parmest.parmest import Estimator

    return Estimator(experiments, obj_function="SSE_weighted", solver_options=options)
