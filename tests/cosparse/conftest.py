import pytest

from sklearn_csc._cosparse.solvers import catalogue


@pytest.fixture
def matrix_free(monkeypatch):
    """Send small problems down the path of large ones."""
    monkeypatch.setattr(catalogue, "_MOST_DENSE_ENTRIES", 0)


@pytest.fixture(params=["dense", "matrix_free"])
def either_path(request):
    if request.param == "matrix_free":
        request.getfixturevalue("matrix_free")
