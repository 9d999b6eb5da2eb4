"""Under joblib's Dask backend the work runs on a cluster, and gives the local results."""

import pickle

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc._runtime import workers as residents
from sklearn_csc.datasets import make_convolutional_signals


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def problem():
    return make_convolutional_signals(4, 70_000, density=0.002, noise_std=0.01, random_state=0)[:2]


def learn(X, **arguments):
    return ConvDictionaryLearning(4, 16, tol=0, random_state=0, **arguments).fit(X).components_


def tasks_run(client):
    return np.array(list(client.run(lambda dask_worker: dask_worker.state.executed_count).values()))


def test_coding_on_a_cluster(client, problem):
    X, atoms = problem
    coder = ConvolutionalSparseCoder(atoms, pooling="stats")
    expected, before = coder.fit_transform(X), tasks_run(client)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(coder.fit_transform(X), expected)
    assert (tasks_run(client) > before).all()


def test_mini_batches_on_a_cluster(client, problem):
    X, arguments = problem[0][:1], {"batch_size": 30, "max_iter": 1}
    expected = learn(X, **arguments)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(learn(X, **arguments), expected)


def test_learning_sends_only_atoms_and_survives_a_lost_worker(client, problem, monkeypatch):
    X, _ = problem
    expected, call, sizes, ended = learn(X, max_iter=20), residents._OnCluster.call, [], []

    def spying_call(self, method, *args):
        replies = call(self, method, *args)
        sizes.append(len(pickle.dumps((args, replies))))
        if len(sizes) == 12:
            (address,) = client.who_has(self._versions[:1])[self._versions[0].key]
            ended.extend(client.restart_workers([address]))
        return replies

    monkeypatch.setattr(residents._OnCluster, "call", spying_call)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(learn(X, max_iter=20), expected)
    assert len(ended) == 1
    assert max(sizes) < X.nbytes / 100
