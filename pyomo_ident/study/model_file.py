"""Running a study's model file, which is ordinary Python."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_ident.errors import ModelError, suggestion
from pyomo_ident.study.sections import Section


def build_model(study: Section) -> Any:
    """Return the Pyomo model that ``model = "file.py:function"`` names."""
    reference = study.require("model", str, 'model = "model.py:build"')
    file, _, name = reference.rpartition(":")
    if not (file and name.isidentifier()):
        raise study.error(
            f'model must name a file and a function, as in "model.py:build", not {reference!r}.'
        )
    path = study.file.parent / file
    if not path.is_file():
        nearby = (each.name for each in study.file.parent.glob("*.py"))
        raise study.error(f"there is no model file {path}. {suggestion(file, nearby)}")
    options = study.child("model_options").entries
    with _running(path):
        names = runpy.run_path(str(path), run_name="pyomo_ident_model")
        found = names.get(name)
        is_model = isinstance(found, BlockData) and not options
        model = found(**options) if callable(found) and not is_model else found
    if name not in names:
        functions = (key for key, each in names.items() if callable(each) and key[0] != "_")
        raise study.error(f"{path} does not define {name!r}. {suggestion(name, functions)}")
    if not isinstance(model, BlockData):
        raise ModelError(f"{reference} gave {model!r:.40}. It must return the Pyomo model.")
    return model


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
