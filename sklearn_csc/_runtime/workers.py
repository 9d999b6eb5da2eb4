"""Shards that stay with their workers between calls, so that only small messages travel."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any, Protocol

from .blas import single_threaded_blas
from .cluster import Cluster, cluster, uses_cluster
from .tasks import n_workers, threads_per_task
from .threads import ThreadPool


class Shards(Protocol):
    """A fixed list of stateful objects, each of which holds a share of the data."""

    def call(self, method: str, *args: Any) -> list[Any]:
        """Return ``shard.method(pool, *args)`` for each shard, in order."""


@contextmanager
def hold_shards(
    make: Callable[[Any], Any], parts: Sequence[Any], n_jobs: int | None
) -> Iterator[Shards]:
    """Make a shard of each part: on the cluster under joblib's Dask backend, and otherwise here."""
    if uses_cluster() and len(parts) > 1 and n_workers(n_jobs) > 1:
        with cluster() as workers:
            yield _OnCluster(
                workers, [workers.submit(partial(_build, make, part)) for part in parts]
            )
        return
    with ThreadPool(threads_per_task(n_jobs, item=parts[0])) as pool, single_threaded_blas():
        yield _InProcess(pool, pool.map(make, parts))


class _InProcess:
    def __init__(self, pool: ThreadPool, shards: list[Any]) -> None:
        self._pool, self._shards = pool, shards

    def call(self, method: str, *args: Any) -> list[Any]:
        if len(self._shards) < 2 * self._pool.n_threads:
            return [getattr(shard, method)(self._pool, *args) for shard in self._shards]
        return self._pool.map(methodcaller(method, ThreadPool(), *args), self._shards)


class _OnCluster:
    """Each call makes a new version of each shard from the last, a chain that can be replayed."""

    def __init__(self, workers: Cluster, versions: list[Any]) -> None:
        self._workers, self._versions = workers, versions

    def call(self, method: str, *args: Any) -> list[Any]:
        submit = self._workers.submit
        self._versions = [submit(partial(_advance, method, args), old) for old in self._versions]
        replies = [submit(attrgetter("reply"), new) for new in self._versions]
        return self._workers.client.gather(replies)


class _Version:
    def __init__(self, shard: Any, reply: Any = None) -> None:
        self.shard, self.reply = shard, reply

    def __sizeof__(self) -> int:
        """Tell the scheduler what a move would cost, so that it leaves the shard in place."""
        return self.shard.nbytes


def _build(make: Callable[[Any], Any], part: Any) -> _Version:
    return _Version(make(part))


def _advance(method: str, args: tuple[Any, ...], version: _Version) -> _Version:
    shard = copy.deepcopy(version.shard)  # Dask may run a task twice on the same input.
    return _Version(shard, getattr(shard, method)(ThreadPool(), *args))
