"""ConvolutionalOMP against scikit-learn's OMP on the explicit matrix, and on long signals.

scikit-learn gets its matrix for free, in the order that it wants and without a copy. It is also
timed with the Gram matrix for free, as if that had been built once for many signals.
"""

from functools import partial

import numpy as np
import scipy.linalg
from sklearn.linear_model import orthogonal_mp, orthogonal_mp_gram

from sklearn_csc import ConvolutionalOMP
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.guarantees import low_coherence_dictionary

from benchmarks.common import print_header, print_row, timed


def plant(atoms, shape, count, noise_std=0.0):
    density = (count - 0.5) / (len(atoms) * np.prod(shape))
    X, _, code = make_convolutional_signals(
        1,
        shape,
        dictionary=atoms,
        density=density,
        noise_std=noise_std,
        boundary="circular",
        sparse_output=True,
        random_state=0,
    )
    coder = ConvolutionalOMP(atoms, n_nonzero_coefs=count, boundary="circular", sparse_output=True)
    return X, code, coder


def against_scikit_learn(atoms, length=5000):
    padded = np.pad(atoms, [(0, 0), (0, length - atoms.shape[1])])
    matrix = np.asfortranarray(np.hstack([scipy.linalg.circulant(atom) for atom in padded]))
    firsts, banks = matrix.T[::length], np.split(matrix, len(atoms), axis=1)
    gram = np.block([[scipy.linalg.circulant(atom @ bank) for atom in firsts] for bank in banks]).T
    print_header(
        "non-zeros",
        "ours (s)",
        "orthogonal_mp (s)",
        "with Gram (s)",
        "ratio",
        "ratio with Gram",
        "difference",
    )
    for count in (50, 250, 500):
        X, _, coder = plant(atoms, length, count, noise_std=0.01)
        codes, ours = timed(partial(coder.fit_transform, X), repeats=5)
        scratch = matrix.copy(order="F")
        plain, plain_time = timed(
            partial(orthogonal_mp, scratch, X[0], n_nonzero_coefs=count, copy_X=False)
        )
        scratch = gram.copy(order="F")
        cached, gram_time = timed(
            lambda X=X, scratch=scratch, count=count: orthogonal_mp_gram(
                scratch, X[0] @ matrix, n_nonzero_coefs=count, copy_Gram=False
            )
        )
        difference = float(np.abs(codes.toarray() - [plain, cached]).max())
        print_row(
            count, ours, plain_time, gram_time, plain_time / ours, gram_time / ours, difference
        )


def at_scale(atoms):
    print_header("signal", "non-zeros", "seconds", "largest error")
    patches = low_coherence_dictionary(4, (8, 8), n_init=1, random_state=0)
    cases = [(atoms, (10**power,), 10 ** (power - 2)) for power in (5, 6, 7)]
    for dictionary, shape, count in [*cases, (patches, (1000, 1000), 5000)]:
        X, code, coder = plant(dictionary, shape, count)
        codes, seconds = timed(partial(coder.fit_transform, X), repeats=3)
        print_row(" x ".join(map(str, shape)), count, seconds, float(abs(codes - code).max()))


def main():
    atoms = low_coherence_dictionary(2, 64, random_state=0)
    ConvolutionalOMP(atoms).fit_transform(np.ones((1, 100)))  # Compiles.
    against_scikit_learn(atoms)
    print()
    at_scale(atoms)


if __name__ == "__main__":
    main()
