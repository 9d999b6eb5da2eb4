"""Importing the package is light."""

import subprocess
import sys
from pathlib import Path

import sklearn_csc

SCRIPT = """
import importlib, pkgutil, sys

class Watch:
    def find_spec(self, name, path, target=None):
        if name in ("matplotlib", "dask", "distributed", "cupy", "cupyx", "torch"):
            sys.exit(f"{name} was asked for")

sys.meta_path.insert(0, Watch())
import sklearn_csc
for module in pkgutil.iter_modules(sklearn_csc.__path__):
    if not module.name.startswith("_"):
        print(importlib.import_module(f"sklearn_csc.{module.name}").__name__)
"""


def test_no_public_module_loads_an_optional_dependency():
    """Watching the attempts also catches a library that is not installed here."""
    root = Path(sklearn_csc.__file__).parent.parent
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert {"sklearn_csc.plot", "sklearn_csc.operators"} <= set(result.stdout.split())
