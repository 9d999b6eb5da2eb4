"""Under joblib's Dask backend the work runs on a cluster, and gives the local results."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait
from sklearn.model_selection import GridSearchCV

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc._convolutional.learning import training
from sklearn_csc._runtime import cluster, workers
from sklearn_csc.datasets import make_convolutional_signals

from helpers.subjects import ESTIMATORS, answer, changed, having
from helpers.subjects import X as SMALL


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local,
        Client(local) as client,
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


def test_rank_one_atoms_among_artefacts_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr(training, "_SHARD_SIZE", 3200)
    X = make_convolutional_signals(4, (6, 400), channel_axis=1, random_state=0)[0]
    X[1, 2, 100] += 100
    arguments = {"rank1": True, "channel_axis": 1, "contamination": "auto", "max_iter": 2}
    expected, before = learn(X, **arguments), tasks_run(client)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(learn(X, **arguments), expected)
    assert (tasks_run(client) > before).any() and abs(expected).max() < 0.9


def test_learning_sends_only_atoms_and_survives_a_lost_worker(client, problem, monkeypatch):
    X, _ = problem
    expected, call, sizes, ended = learn(X, max_iter=20), workers._OnCluster.call, [], []

    def spying_call(self, method, *args):
        replies = call(self, method, *args)
        sizes.append(len(pickle.dumps((args, replies))))
        if len(sizes) == 12:
            (address,) = client.who_has(self._versions[:1])[self._versions[0].key]
            ended.extend(client.restart_workers([address]))
        return replies

    monkeypatch.setattr(workers._OnCluster, "call", spying_call)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(learn(X, max_iter=20), expected)
    assert len(ended) == 1
    assert max(sizes) < X.nbytes / 100


def test_a_search_on_one_thread_workers_does_not_wait_for_itself(client, problem):
    X = problem[0]
    learner = ConvDictionaryLearning(4, 16, max_iter=2, tol=0, random_state=0)
    search = GridSearchCV(learner, {"alpha_ratio": [0.1, 0.3]}, cv=2, n_jobs=-1, refit=False)
    assert X[:2].size > training._SHARD_SIZE  # Each fit sends its shards to the cluster.
    expected = search.set_params(n_jobs=1).fit(X).cv_results_["mean_test_score"]

    def on_cluster():
        with joblib.parallel_config(backend="dask"):
            scores.extend(search.set_params(n_jobs=-1).fit(X).cv_results_["mean_test_score"])

    scores, thread = [], threading.Thread(target=on_cluster, daemon=True)
    thread.start()
    thread.join(timeout=120)
    np.testing.assert_array_equal(scores, expected)


def test_every_estimator_survives_the_loss_of_a_worker_that_holds_its_results(client, monkeypatch):
    """One restart is slow, so it strikes while the calls of all estimators are under way."""
    fitted = [changed(each).fit(SMALL) for each in having("n_jobs", ESTIMATORS).values()]
    expected, submit, local = list(map(answer, fitted)), cluster.Cluster.submit, threading.local()
    holders = []
    struck = threading.Barrier(len(fitted), lambda: client.restart_workers(holders[:1]), 120)

    def submit_and_lose(self, *args):
        future, local.count = submit(self, *args), getattr(local, "count", 0) + 1
        if local.count == 2:  # The function has gone, and this is the first batch.
            wait(future)
            holders.extend(client.who_has([future])[future.key])
            struck.wait()
        return future

    def on_cluster(estimator):
        with joblib.parallel_config(backend="dask"):
            return answer(estimator)

    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_lose)
    with ThreadPoolExecutor(len(fitted)) as pool:
        for result, reference in zip(pool.map(on_cluster, fitted), expected, strict=True):
            np.testing.assert_allclose(result, reference, atol=1e-6 * np.abs(reference).max())
    assert len(holders) == len(fitted)
