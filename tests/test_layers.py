"""Imports run one way, in the order that the architecture page gives."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imported(path):
    text = path.read_text("utf-8")
    direct = re.findall(r"^\s*from pyomo_ident\.(\w+)", text, re.M)
    listed = re.findall(r"^\s*from pyomo_ident import ([\w, ]+)", text, re.M)
    return {*direct, *(name.strip() for names in listed for name in names.split(","))}


def test_each_package_imports_only_those_above_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## ")[1]
    order = [
        name for row in re.findall(r"^\| (`.*?) \|", page, re.M) for name in re.findall(r"\w+", row)
    ]
    upwards = []
    for path in (ROOT / "pyomo_ident").rglob("*.py"):
        own = path.relative_to(ROOT / "pyomo_ident").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            upwards += [
                (path.name, name) for name in imported(path) - set(order[: order.index(own) + 1])
            ]
    assert upwards == []


def test_the_solvers_stand_alone():
    assert [path for path in (ROOT / "solvers").rglob("*.py") if imported(path)] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    files = {
        ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
        for base, package in ((ROOT, "pyomo_ident"), (ROOT / "solvers", "ident_solvers"))
        for path in (base / package).rglob("*.py")
    }
    graph = {
        name: {
            whole if (whole := f"{node.module}.{each.name}") in files else node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for each in node.names
        }
        for name, path in files.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(files)
