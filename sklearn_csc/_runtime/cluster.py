"""Tasks on the Dask cluster behind joblib's Dask backend.

joblib scatters large arrays to the workers, and what is scattered is lost with its worker. So this
talks to the backend's client. The data is part of each task, which the scheduler can run again.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from joblib.parallel import get_active_backend
from sklearn import config_context, get_config


def uses_cluster() -> bool:
    """Tell whether the user has picked joblib's Dask backend."""
    return hasattr(get_active_backend()[0], "client")


def is_cluster_task() -> bool:
    """Tell whether this call is itself one of the cluster's tasks, as in a grid search."""
    if not uses_cluster():
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


@contextmanager
def cluster() -> Iterator["Cluster"]:
    """Work with the cluster. A task gives up its thread meanwhile, for those that it waits for."""
    backend, _ = get_active_backend()
    with backend.retrieval_context():
        yield Cluster(backend.client)


class Cluster:
    """A Dask client, for tasks that survive the loss of a worker."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def submit(self, function: Callable[..., Any], *futures: Any) -> Any:
        """Return the future of ``function`` of the futures' results. It may carry data."""
        return self.client.submit(_Task(function), *futures, key=f"sklearn_csc-{uuid.uuid4().hex}")


class _Task:
    """Carries scikit-learn's settings, and hides data from Dask, which would search through it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.config = function, get_config()

    def __call__(self, *results: Any) -> Any:
        with config_context(**self.config):
            return self.function(*results)
