"""Imports go down the layers only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_csc

PACKAGE = Path(sklearn_csc.__file__).parent
LAYERS = {"_solvers": 2, "operators": 3, "_maps": 3, "_kernels": 3, "_backend": 4}
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imported_modules(source):
    package = ".".join(["sklearn_csc", *source.parts[:-1]])
    for node in ast.walk(ast.parse((PACKAGE / source).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_go_down(source):
    layer = LAYERS.get(source.parts[0], 1)
    for module in imported_modules(source):
        top, *inner = module.split(".")
        if top == "sklearn_csc":
            assert LAYERS.get(inner[0], 1) >= layer, module
        if top == "sklearn":
            assert layer in (1, 4), f"solvers and maps are ignorant of scikit-learn: {module}"
            assert not any(part.startswith("_") for part in inner), module
