"""DCT banks and planted signals."""

import numpy as np
import pytest
import scipy.fft

from sklearn_csc.datasets import dct_dictionary, make_convolutional_signals

from helpers.explicit import BOUNDARIES, explicit_matrix


def test_the_bank_is_the_dct_basis():
    np.testing.assert_allclose(
        dct_dictionary(7), scipy.fft.dct(np.eye(7), axis=0, norm="ortho"), atol=1e-12
    )
    spectra = scipy.fft.dctn(
        dct_dictionary((3, 4), n_channels=2), axes=(1, 2, 3), norm="ortho"
    ).reshape(24, 24)
    np.testing.assert_allclose(np.sort(spectra)[:, -1], 1)
    np.testing.assert_allclose(spectra.sum(axis=0), 1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_planted_signals_follow_the_model(boundary):
    X, atoms, codes = make_convolutional_signals(
        3,
        (2, 9, 8),
        atom_shape=(3, 2),
        density=0.1,
        boundary=boundary,
        channel_axis=1,
        random_state=0,
    )
    np.testing.assert_allclose(
        X.reshape(3, -1), codes @ explicit_matrix(atoms, (9, 8), boundary).T, atol=1e-12
    )
    np.testing.assert_allclose(np.linalg.norm(atoms.reshape(4, -1), axis=1), 1)
    assert np.mean(codes != 0) == pytest.approx(0.1, abs=0.01)
