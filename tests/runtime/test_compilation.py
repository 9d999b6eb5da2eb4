"""Numba's disk cache never serves a kernel whose helpers have changed."""

import os
import shutil
import subprocess
import sys

from sklearn_csc._runtime import jit

SCRIPT = """
from package.outer import scaled
print(scaled(1), sum(scaled.stats.cache_hits.values()))
"""


def test_a_change_two_imports_away_recompiles_a_cached_kernel(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "outer.py").write_text(
        "from .helper import times\nfrom .jit import kernel\n"
        "@kernel\ndef scaled(x):\n    return times(x)\n"
    )
    (package / "helper.py").write_text(
        "from .constants import FACTOR\nfrom .jit import inline\n"
        "@inline\ndef times(x):\n    return FACTOR * x\n"
    )

    def result_and_cache_hits(factor):
        (package / "constants.py").write_text(f"FACTOR = {factor}\n")
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [result_and_cache_hits(factor) for factor in (2, 2, 3)] == [
        ["2", "0"],
        ["2", "1"],
        ["3", "0"],
    ]
