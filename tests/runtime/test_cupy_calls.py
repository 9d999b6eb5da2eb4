"""Everything that the package calls on CuPy exists in the real wheel. No GPU is needed.

CuPy without a driver breaks scikit-learn's own checks, so give this file its own environment::

    python -m venv .venv-cupy
    .venv-cupy/bin/pip install ".[cuda12]" pytest hypothesis
    .venv-cupy/bin/pytest tests/test_cupy_calls.py
"""

import ast
import inspect
import pkgutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import sklearn_csc
from sklearn_csc._runtime.arrays import _without_waits

from helpers import cupy_stand_in
from helpers.device_cases import CASES, run_on_stand_in

real_cupy = pytest.importorskip("cupy")


def signature_of(function):
    """Compiled functions state their signature in the first line of their docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        line = function.__doc__.splitlines()[0].replace("\\*", "*")
    stated = ast.parse(f"def stub{line[line.index('(') : line.rindex(')') + 1]}: pass")
    arguments = stated.body[0].args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None"))


def complaint(find, name, n_arguments, keywords):
    try:
        member = find(name)
        if n_arguments is not None:
            signature_of(member).bind(*[None] * n_arguments, **dict.fromkeys(keywords))
    except (AttributeError, TypeError) as error:
        return f"{name}: {error}"
    return None


def namespace_path(node):
    """Return ``"fft.rfftn"`` for ``xp.fft.rfftn``, however the namespace was come by."""
    if not isinstance(node, ast.Attribute):
        return None
    owner = node.value.func if isinstance(node.value, ast.Call) else node.value
    if getattr(owner, "id", getattr(owner, "attr", None)) in ("xp", "namespace"):
        return node.attr
    parent = namespace_path(node.value)
    return f"{parent}.{node.attr}" if parent in ("fft", "linalg") else None


def uses_in_the_source():
    for path in Path(sklearn_csc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if name := namespace_path(node):
                yield name, None, ()
            elif isinstance(node, ast.Call) and (name := namespace_path(node.func)):
                is_plain = not any(isinstance(argument, ast.Starred) for argument in node.args)
                keywords = tuple(keyword.arg for keyword in node.keywords if keyword.arg)
                yield name, len(node.args) if is_plain else None, keywords


def test_every_use_of_a_namespace_in_the_source_suits_cupy():
    import array_api_compat.cupy

    xp, uses = _without_waits(array_api_compat.cupy), set(uses_in_the_source())

    def find(name):
        return attrgetter(name)(xp)

    uses = {use for use in uses if use[0] != "Device"}  # Of array-api-strict alone.
    assert {("fft.irfftn", 1, ("s", "axes")), ("linalg.eigh", None, ())} <= uses
    assert [text for use in uses if (text := complaint(find, *use))] == []


def test_every_call_that_reaches_the_stand_in_suits_cupy():
    """This sees through array-api-compat, and sees functions that are passed around as values."""
    run_on_stand_in()
    with cupy_stand_in.installed():
        CASES["coder"].fitted(device="cuda", sparse_output=True).score(CASES["coder"].X)
    calls = cupy_stand_in.log.calls
    assert {"cupy.fft.rfftn", "cupyx.scipy.sparse.csr_matrix"} <= {call[0] for call in calls}
    print(f"{len(calls)} forms of call to {len({call[0] for call in calls})} functions")
    assert [text for call in calls if (text := complaint(pkgutil.resolve_name, *call))] == []


def test_the_check_notices_what_cupy_lacks():
    assert complaint(pkgutil.resolve_name, "cupy.sum", 1, ("where",))
    assert complaint(pkgutil.resolve_name, "cupy.maximum", 2, ("where",))
    assert complaint(pkgutil.resolve_name, "cupy.no_such_function", None, ())


@pytest.mark.parametrize("name", ["ndarray", "Device", "csr_matrix"])
def test_the_stand_ins_classes_offer_nothing_that_cupys_lack(name):
    module = {"ndarray": "cupy", "Device": "cupy.cuda", "csr_matrix": "cupyx.scipy.sparse"}[name]
    real, pretend = pkgutil.resolve_name(f"{module}.{name}"), getattr(cupy_stand_in, name)
    assert set(dir(pretend)) - set(dir(real)) <= {"__dict__", "__weakref__", "__module__"}


@pytest.mark.skipif(real_cupy.is_available(), reason="there is a GPU")
def test_without_a_gpu_the_error_names_the_extra_and_the_cpu_still_works():
    case = CASES["coder, gaps"]
    with pytest.raises(RuntimeError, match=r"finds no GPU.*sklearn_csc\[cuda12\]"):
        case.fitted(device="cuda")
    assert np.isfinite(case.fitted().transform(case.X)).all()
