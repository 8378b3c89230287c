"""Running a study's model file, which is ordinary Python."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_ident.errors import ModelError, suggestion
from pyomo_ident.study.sections import Section


def build_model(study: Section) -> Any:
    """Return the Pyomo model that ``model = "file.py:function"`` names."""
    path, model = _defined(study, "model")
    options = study.child("model_options").entries
    if callable(model) and not isinstance(model, BlockData):
        with _running(path):
            model = model(**options)
    elif options:
        raise study.error("[model_options] are a function's keywords, but model names no function.")
    if not isinstance(model, BlockData):
        raise ModelError(
            f"{study.entries['model']} gave {model!r:.40}. It must return the Pyomo model."
        )
    return model


def function_in(section: Section, key: str) -> Callable[..., Any]:
    """Return the function that ``key = "file.py:function"`` names."""
    path, function = _defined(section, key)

    def guarded(*arguments: Any) -> Any:
        with _running(path):
            return function(*arguments)

    return guarded


def _defined(section: Section, key: str) -> tuple[Path, Any]:
    reference = section.require(key, str, f'{key} = "model.py:build"')
    file, _, name = reference.rpartition(":")
    if not (file and name.isidentifier()):
        raise section.error(
            f'{key} must name a file and a function, as in "model.py:build", not {reference!r}.'
        )
    path = section.file.parent / file
    if not path.is_file():
        nearby = (each.name for each in section.file.parent.glob("*.py"))
        raise section.error(f"there is no file {path}. {suggestion(file, nearby)}")
    with _running(path):
        names = runpy.run_path(str(path), run_name="pyomo_ident_model")
    if name not in names:
        functions = (known for known, each in names.items() if callable(each) and known[0] != "_")
        raise section.error(f"{path} does not define {name!r}. {suggestion(name, functions)}")
    return path, names[name]


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """Let the file import its neighbours, and report its errors by line."""
    folder, loaded = path.parent.resolve(), set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).resolve().parent == folder]
        place = f"{own[-1].filename}, line {own[-1].lineno}" if own else str(path)
        raise ModelError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(folder))
        # Another study may have a neighbour of the same name.
        for name in set(sys.modules) - loaded:
            if Path(getattr(sys.modules[name], "__file__", None) or "/").parent == folder:
                del sys.modules[name]
