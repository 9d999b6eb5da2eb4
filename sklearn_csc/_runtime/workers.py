"""Objects that stay with their workers between calls, so that only small messages travel."""

import copy
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from joblib.parallel import get_active_backend

from .arrays import on_gpu_of
from .tasks import single_threaded_blas, threads_per_task
from .threads import Team


class Residents(Protocol):
    """A fixed list of stateful objects."""

    def call(self, method: str, *args: Any) -> list[Any]:
        """Return ``resident.method(team, *args)`` for each resident, in order."""


@contextmanager
def residents(makers: Iterable[Callable[[], Any]], n_jobs: int | None) -> Iterator[Residents]:
    """Build the objects on the cluster under joblib's Dask backend, and otherwise here."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is not None and n_jobs != 1:
        yield _OnCluster(client, makers)
        return
    with Team(threads_per_task(n_jobs, 1)) as team, single_threaded_blas():
        yield _InProcess(team, [make() for make in makers])


class _InProcess:
    def __init__(self, team: Team, members: list[Any]) -> None:
        self._team, self._members = team, members

    def call(self, method: str, *args: Any) -> list[Any]:
        if len(self._members) < 2 * self._team.n_threads:
            return [getattr(member, method)(self._team, *args) for member in self._members]
        results = [None] * len(self._members)

        def run(index: int) -> None:
            with on_gpu_of(args):
                results[index] = getattr(self._members[index], method)(Team(), *args)

        self._team.run(run, range(len(results)))
        return results


class _OnCluster:
    """joblib's own tasks keep no state, so this talks to the backend's Dask client.

    Each call makes a new version of each resident from the last. The data is part of the first
    task and is not scattered, so the scheduler can replay the chain if a worker is lost.
    """

    def __init__(self, client: Any, makers: Iterable[Callable[[], Any]]) -> None:
        self._client = client
        self._versions = [self._submit(_build, make) for make in makers]

    def call(self, method: str, *args: Any) -> list[Any]:
        self._versions = [
            self._submit(_advance, old, method, _Parcel(args)) for old in self._versions
        ]
        return self._client.gather([self._submit(_reply, new) for new in self._versions])

    def _submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._client.submit(function, *args, key=f"{function.__name__}-{uuid.uuid4().hex}")


class _Parcel:
    """Hides arguments from Dask, which would otherwise search them and rebuild their tuples."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


class _Version:
    def __init__(self, member: Any, reply: Any = None) -> None:
        self.member, self.reply = member, reply

    def __sizeof__(self) -> int:
        """Tell the scheduler what a move would cost, so that it leaves the member in place."""
        return self.member.nbytes


def _build(make: Callable[[], Any]) -> _Version:
    return _Version(make())


def _advance(version: _Version, method: str, args: _Parcel) -> _Version:
    member = copy.deepcopy(version.member)  # Dask may run a task twice on the same input.
    return _Version(member, getattr(member, method)(Team(), *args.contents))


def _reply(version: _Version) -> Any:
    return version.reply
