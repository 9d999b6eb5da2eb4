"""ConvolutionalFeatures at its defaults, beside MiniRocket, MultiRocket, HOG and binary patterns.

Contestants get one core. `series` reads the UCR sets in `--data FOLDER`, and pyts' own.
"""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np
import pyts.datasets
import skimage.data
from skimage.color import rgb2gray
from skimage.feature import hog, local_binary_pattern
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from sklearn_csc import ConvolutionalFeatures

from benchmarks.common import data_path, geometric_mean, print_header, print_row, timed

PYTS = {
    "GunPoint": pyts.datasets.load_gunpoint,
    "Coffee": pyts.datasets.load_coffee,
    "PigCVP": pyts.datasets.load_pig_central_venous_pressure,
    "BasicMotions": pyts.datasets.load_basic_motions,
}
PHOTOGRAPHS = "brick grass gravel moon camera astronaut coffee chelsea coins immunohistochemistry"
TILE, TILES_PER_CLASS = 32, 40


def ours(seed, **arguments):
    features = ConvolutionalFeatures(random_state=seed, **arguments)
    return make_pipeline(features, StandardScaler(), RidgeClassifierCV())


def accuracy(model, X, X_test, y, y_test):
    return float(np.mean(model.fit(X, y).predict(X_test) == y_test))


def series_sets(folder):
    """Yield names and splits, with series as ``(n_samples, n_channels, n_points)``."""
    keys = ("X_train", "X_test", "y_train", "y_test")
    paths = sorted(data_path(folder, "ucr").glob("*.npz"))
    sets = {path.stem: [np.load(path)[key] for key in keys] for path in paths}
    sets |= {name: load(return_X_y=True) for name, load in PYTS.items()}
    for name, (X, X_test, y, y_test) in sets.items():
        X, X_test = (x.reshape(len(x), -1, x.shape[-1]).astype(float) for x in (X, X_test))
        yield name, (X, X_test, y, y_test)


def series(args):
    """Mean accuracy over the seeds, and the median seconds to fit and predict."""
    from aeon.classification.convolution_based import MiniRocketClassifier, MultiRocketClassifier

    makers = {
        "ours": partial(ours, channel_axis=1),
        "ours, 128": partial(ours, channel_axis=1, n_dictionaries=128),
        "MiniRocket": lambda seed: MiniRocketClassifier(random_state=seed),
        "MultiRocket": lambda seed: MultiRocketClassifier(random_state=seed),
    }
    print_header("data", *makers, *(f"{name} (s)" for name in makers), "time over MiniRocket's")
    rows = []
    for name, split in series_sets(args.data):
        if args.sets and name not in args.sets:
            continue
        scores, seconds = [], []
        for make in makers.values():
            few = split[0][:2, :, :50].copy()
            accuracy(make(0), few, few, np.arange(2), np.arange(2))  # Compiling comes first.
            runs = [timed(partial(accuracy, make(seed), *split)) for seed in range(args.seeds)]
            scores.append(np.mean([score for score, _ in runs]))
            seconds.append(np.median([spent for _, spent in runs]))
        rows.append([*scores, *seconds, seconds[0] / seconds[2]])
        print_row(name, *rows[-1])
    print_row("Mean", *np.mean(rows, axis=0)[:-1], geometric_mean(np.array(rows)[:, -1]))


def textures():
    """Cut tiles to train on from the left halves of photographs, and to test on from the right.

    Each tile is standardised, so that brightness and contrast do not give its photograph away.
    """
    rng, halves = np.random.default_rng(0), ([], [])
    for name in PHOTOGRAPHS.split():
        image = getattr(skimage.data, name)()
        image = rgb2gray(image) if image.ndim == 3 else image / 255
        for tiles, half in zip(halves, np.array_split(image, 2, axis=1), strict=True):
            cut = np.lib.stride_tricks.sliding_window_view(half, (TILE, TILE))[::TILE, ::TILE]
            cut = cut[cut.std(axis=(2, 3)) > 1e-3]
            tiles.append(rng.permutation(cut)[:TILES_PER_CLASS])
    X, X_test = (np.concatenate(tiles) for tiles in halves)
    y, y_test = (np.repeat(np.arange(len(tiles)), list(map(len, tiles))) for tiles in halves)
    X, X_test = (
        (x - x.mean(axis=(1, 2), keepdims=True)) / x.std(axis=(1, 2), keepdims=True)
        for x in (X, X_test)
    )
    return X, X_test, y, y_test


def gradient_histograms(images, cell):
    return np.array([hog(x, pixels_per_cell=(cell, cell), cells_per_block=(2, 2)) for x in images])


def binary_patterns(images, method):
    """Return the roots of histograms of patterns of eight neighbours, at three radii."""
    n_bins = {"uniform": 10, "nri_uniform": 59}[method]
    levels = np.round(1000 * images).astype(np.int32)
    counts = [
        np.bincount(local_binary_pattern(x, 8, radius, method).astype(int).ravel(), None, n_bins)
        for x in levels
        for radius in (1, 2, 3)
    ]
    return np.sqrt(counts).reshape(len(images), -1)


def tuned(describe, argument, values):
    """Pick a descriptor's setting, and the ridge penalty, by cross-validation."""
    ridge = RidgeClassifierCV(np.logspace(-1, 4, 11))
    model = make_pipeline(FunctionTransformer(describe), StandardScaler(), ridge)
    grid = {"functiontransformer__kw_args": [{argument: value} for value in values]}
    return GridSearchCV(model, grid, cv=3)


def images(args):
    X, y = load_digits(return_X_y=True)
    tasks = {
        "digits": ((X[::2], X[1::2], y[::2], y[1::2]), (8, 8), {"SVC on pixels": SVC()}),
        "textures": (
            textures(),
            (TILE, TILE),
            {
                "HOG": tuned(gradient_histograms, "cell", (4, 8, 16)),
                "binary patterns": tuned(binary_patterns, "method", ("uniform", "nri_uniform")),
            },
        ),
    }
    print_header("data", "model", "accuracy")
    for name, (split, shape, peers) in tasks.items():
        scores = [accuracy(ours(seed, signal_shape=shape), *split) for seed in range(args.seeds)]
        print_row(name, "ours", np.mean(scores))
        for peer, model in peers.items():
            print_row(name, peer, accuracy(model, *split))


def scale(args):
    """Transform ever more random walks of 500 points. The memory is what Python allocates."""
    X = np.random.default_rng(0).standard_normal((args.samples, 500), np.float32).cumsum(axis=1)
    features = ConvolutionalFeatures(args.dictionaries, random_state=0).fit(X)
    features.transform(X[:1])
    print_header("series", "CPU seconds", "ms a series", "MB beyond the data and the output")
    for n_samples in (args.samples // 100, args.samples // 10, args.samples):
        tracemalloc.start()
        start = time.process_time()
        output_bytes = features.transform(X[:n_samples]).nbytes
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(n_samples, seconds, 1e3 * seconds / n_samples, (peak - output_bytes) / 1e6)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (series, images, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data")
    parser.add_argument("--sets", nargs="*", help="names of sets of series; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--samples", type=int, default=100_000, help="for `scale`")
    parser.add_argument("--dictionaries", type=int, default=384, help="for `scale`")
    args = parser.parse_args()
    with threadpool_limits(1):
        parts[args.part](args)
