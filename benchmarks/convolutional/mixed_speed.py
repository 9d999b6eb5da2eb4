"""Time and peak memory of the mixed norms beside the lasso, with 100 atoms of 11x11.

The image is the contrast-normalised astronaut in single precision. Every case has a process of its
own. The l1,inf penalty has the lasso's alpha as its mean weight.
"""

import argparse
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import skimage.data
from sklearn.base import clone

from sklearn_csc import ConvolutionalSparseCoder, PatchConstrainedCoder

from benchmarks.common import print_header, print_row, timed
from benchmarks.convolutional.mixed_inpainting import fruit_atoms, kept, normalized

ALPHA, PATCH_ERROR = 0.5, 0.03


def coders(side):
    stripes_in_a_tiling = ((side - 10) / 21) ** 2
    l1inf = ConvolutionalSparseCoder(penalty="l1inf", alpha=ALPHA * stripes_in_a_tiling)
    return {
        "l1": ConvolutionalSparseCoder(alpha=ALPHA),
        "l1inf": l1inf,
        "l1inf-loose": clone(l1inf).set_params(tol=1e-2),
        "theta-0": PatchConstrainedCoder(patch_error=PATCH_ERROR),
        "theta-0.8": PatchConstrainedCoder(patch_error=10 * PATCH_ERROR, theta=0.8),
    }


def measure(coder, X):
    warnings.simplefilter("ignore")  # The table shows the gap.
    clone(coder).set_params(transform_max_iter=3).fit_transform(X[:, :64, :64])
    found, seconds = timed(lambda: coder.fit(X).encode(X))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    error = float(np.mean((coder.inverse_transform(found.codes) - X) ** 2))
    gap = found.dual_gap[0] / found.objective[0]
    return seconds, peak, found.n_iter[0], gap, found.codes.nnz, error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(coders(512)))
    parser.add_argument("--data", help="the folder that holds fruit/")
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--max-iter", type=int)
    parser.add_argument("--n-jobs", type=int, default=2)
    arguments = parser.parse_args()
    atoms = kept(fruit_atoms, arguments.data)
    X = normalized(skimage.data.astronaut())[None, : arguments.side, : arguments.side]
    print_header("case", "seconds", "peak GB", "iterations", "gap", "non-zeros", "squared error")
    for case in arguments.cases:
        coder = coders(arguments.side)[case].set_params(
            dictionary=atoms,
            transform_max_iter=arguments.max_iter,
            sparse_output=True,
            n_jobs=arguments.n_jobs,
        )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print_row(case, *process.submit(measure, coder, X).result())
