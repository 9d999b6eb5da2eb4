"""The kernels use vector instructions on x86 and ARM, and stay inside their buffers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import binding

from sklearn_csc._kernels import descent, patches, scan
from sklearn_csc._kernels.vectors import lanes, load, store, total

TESTS = Path(__file__).parent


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
        "test_properties.py",
    ]
    run = subprocess.run(command, cwd=TESTS, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("kernel", [scan.scan, descent.descend, patches.subtract_model])
def test_kernels_release_the_gil_and_are_cached(kernel):
    assert kernel.targetoptions["nogil"]
    assert kernel.stats.cache_path is not None


@pytest.fixture(scope="module")
def update_ir():
    """The LLVM code of one coordinate update, as the kernels make it."""
    from sklearn_csc._maps.sparse_model import SparseModel

    @numba.njit
    def update(buffer, atoms):
        patches.place(buffer, 0, atoms, 0, patches.dot(buffer, 0, atoms, 0))

    model = SparseModel(
        np.ones((1, 1, 9, 9), np.float32), np.ones((1, 1, 5, 5), np.float32), "full"
    )
    update(model.residuals[0], model.packed)
    return update.inspect_llvm(update.signatures[0])


@pytest.mark.parametrize(
    ("triple", "cpu", "instruction"),
    [
        ("x86_64-unknown-linux-gnu", "haswell", r"vfmadd\d+ps.*ymm"),
        ("aarch64-unknown-linux-gnu", "generic", r"fmla\s+v\d+\.4s"),
    ],
)
def test_updates_compile_to_vector_instructions(update_ir, triple, cpu, instruction):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine(
            cpu=cpu, codemodel="default"
        )
    except RuntimeError:
        pytest.skip(f"this LLVM has no back end for {triple}")
    module = binding.parse_assembly(update_ir)
    module.triple, module.data_layout = triple, str(machine.target_data)
    assert re.search(instruction, machine.emit_assembly(module))
