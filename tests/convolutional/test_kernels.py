"""The kernels use vector instructions on x86 and ARM, and stay inside their buffers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from sklearn_csc._convolutional.working_set.kernels import descent, patches, scan, spectral_scan
from sklearn_csc._runtime.vectors import lanes, load, store, total

TESTS = Path(__file__).parent.parent


def test_vector_accesses_are_bounds_checked_on_request():
    @numba.njit(boundscheck=True)
    def move(array, source, target, width):
        store(array, target, load(array, source, width))
        return total(load(array, target, width))

    assert move(np.arange(12.0), 8, 0, lanes(4)) == 8 + 9 + 10 + 11
    for source, target in [(9, 0), (-1, 0), (0, 9), (0, -1)]:
        with pytest.raises(IndexError):
            move(np.arange(12.0), source, target, lanes(4))


def test_properties_hold_with_bounds_checks_on(tmp_path):
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        "convolutional/test_properties.py",
    ]
    run = subprocess.run(command, cwd=TESTS, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(
    "kernel", [scan.scan, spectral_scan.spectral_scan, descent.descend, patches.subtract_model]
)
def test_kernels_release_the_gil_and_are_cached(kernel):
    assert kernel.targetoptions["nogil"]
    assert kernel.stats.cache_path is not None


def test_updates_compile_to_vector_instructions_on_x86_and_arm():
    # In a process of its own, because LLVM aborts on code that it cannot lower.
    script = TESTS / "helpers" / "cross_compile.py"
    assembly = json.loads(
        subprocess.run([sys.executable, script], capture_output=True, check=True).stdout
    )
    instructions = {"x86_64": r"vfmadd\d+ps.*ymm", "aarch64": r"fmla\s+v\d+\.4s"}
    assert assembly
    for machine, text in assembly.items():
        assert re.search(instructions[machine], text), machine
