import os

# scikit-learn skips its array API checks unless this is set before SciPy loads.
os.environ["SCIPY_ARRAY_API"] = "1"
# The suite runs in two processes on small problems, where BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings
from sklearn import config_context

from helpers import cupy_stand_in

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def _real_cupy():
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("no GPU")
    return cupy


@pytest.fixture
def stand_in():
    """The stand-in for CuPy, which ``import cupy`` gives for the length of the test."""
    with cupy_stand_in.installed() as cupy:
        yield cupy


@pytest.fixture(params=["stand-in", "GPU"])
def cupy(request):
    """The stand-in, and then CuPy itself if there is a GPU. Dispatch stays off."""
    return _real_cupy() if request.param == "GPU" else request.getfixturevalue("stand_in")


@pytest.fixture(params=["array_api_strict", "torch", "cupy"])
def on_device(request):
    """A function that moves a NumPy array to another library, with dispatch switched on."""
    xp = _real_cupy() if request.param == "cupy" else pytest.importorskip(request.param)
    options = {"device": xp.Device("device1")} if request.param == "array_api_strict" else {}
    with config_context(array_api_dispatch=True):
        yield lambda array: xp.asarray(np.array(array), **options)
