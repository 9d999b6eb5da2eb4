"""Imports go down the layers only, and form no cycle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_csc

PACKAGE = Path(sklearn_csc.__file__).parent
LAYERS = [
    ["_restoration"],
    ["_convolutional.estimators"],
    ["_convolutional.learning"],
    ["_convolutional.solvers"],
    ["_convolutional.working_set"],
    ["_convolutional.objective"],
    ["_convolutional.model", "_cosparse", "_block"],
    ["operators"],
    ["_optim"],
    ["_base"],
    ["_runtime"],
]
"""Below the public modules, from the top down."""
MODELS = {"_convolutional", "_cosparse", "_block"}
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_modules(source):
    for node in ast.walk(ast.parse(SOURCES[source].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), source.rpartition(".")[0])
            for alias in node.names:
                candidates = (f"{module}.{alias.name}", f"{module}.__init__")
                yield next((name for name in candidates if name in SOURCES), module)


IMPORTS = {source: set(imported_modules(source)) for source in SOURCES}


def depth(module):
    for level, folders in enumerate(LAYERS, start=1):
        if module.startswith(tuple(f"sklearn_csc.{folder}." for folder in folders)):
            return level
    return 0


def test_every_private_module_is_in_a_layer():
    private = [name for name in SOURCES if name.startswith("sklearn_csc._")]
    assert [name for name in private if not depth(name) and not name.endswith("__init__")] == []


def test_imports_go_down():
    pairs = [(source, each) for source in SOURCES for each in IMPORTS[source] & SOURCES.keys()]
    assert [(source, each) for source, each in pairs if depth(each) < depth(source)] == []


@pytest.mark.parametrize("model", sorted(MODELS))
def test_a_model_imports_no_other(model):
    for source in (name for name in SOURCES if name.split(".")[1] == model):
        folders = {each.split(".")[1] for each in IMPORTS[source] & SOURCES.keys()}
        assert folders & MODELS <= {model}, source


def test_imports_form_no_cycle():
    TopologicalSorter(IMPORTS).prepare()  # Raises CycleError.
    assert "sklearn_csc._runtime.arrays" in IMPORTS["sklearn_csc._optim.stopping"]


def test_nothing_private_is_taken_from_scikit_learn():
    modules = set().union(*IMPORTS.values())
    assert [name for name in modules if name.startswith("sklearn.") and "._" in name] == []
