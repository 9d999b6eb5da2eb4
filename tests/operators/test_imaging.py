"""Blurs, coils, spacings and stacks against SciPy and NumPy; the checks of masks and adjoints."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.ndimage
from scipy.sparse.linalg import LinearOperator

from sklearn_csc import BlockLasso, CosparseRecovery, UnfoldedBISTA, guarantees
from sklearn_csc.operators import (
    Blur,
    FiniteDifference,
    MultiCoilFourier,
    PartialFourier,
    UndecimatedWavelet,
    radial_lines,
)


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("circular", "wrap")])
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((9,), (4,)), ((4,), (11,)), ((6, 7), (3, 2)), ((1, 5), (3, 5)), ((3, 4, 5), (2, 1, 3))],
)
def test_a_blur_is_scipys_convolution(shape, taps, boundary, mode, rng):
    kernel, basis = rng.normal(size=taps), np.eye(np.prod(shape))
    columns = [scipy.ndimage.convolve(x.reshape(shape), kernel, mode=mode).ravel() for x in basis]
    blur = Blur(kernel, shape, boundary=boundary)
    np.testing.assert_allclose(blur @ basis, np.transpose(columns), atol=1e-12)
    np.testing.assert_allclose(blur.H @ basis, columns, atol=1e-12)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 2, 4)], ids=str)
def test_coils_sample_the_spectra_of_weighted_images(shape, rng):
    x, *gains = rng.normal(size=(4, *shape)) + 1j * rng.normal(size=(4, *shape))
    mask = x.real > 0
    expected = [np.fft.fftn(gain * x, norm="ortho")[mask] for gain in gains]
    np.testing.assert_allclose(MultiCoilFourier(mask, gains) @ x.ravel(), np.ravel(expected))


@pytest.mark.parametrize("shape", [(8, 6), (7, 9)], ids=str)
def test_the_documented_shifts_convert_centred_k_space(shape, rng):
    x, *gains = rng.normal(size=(3, *shape)) + 1j * rng.normal(size=(3, *shape))
    axes, mask = (-2, -1), x.real > 0
    spectra = np.fft.fft2(np.fft.ifftshift(gains * x, axes), norm="ortho")
    centred = np.fft.fftshift(spectra, axes)
    centred, mask, gains, x = (np.fft.ifftshift(each, axes) for each in (centred, mask, gains, x))
    np.testing.assert_allclose(MultiCoilFourier(mask, gains) @ x.ravel(), centred[:, mask].ravel())


def test_a_centred_mask_warns_and_others_do_not(rng):
    frequencies = np.fft.fftfreq(64)
    radius = np.hypot(*np.meshgrid(frequencies, frequencies))
    lines = np.tile((rng.random(64) < 0.25) | (abs(frequencies) < 0.07), (64, 1))
    shaped = [radial_lines(64, 12), rng.random((64, 64)) < 0.03 / (radius + 0.02), lines, lines[0]]
    for mask in shaped:
        with pytest.warns(UserWarning, match="centred.*ifftshift"):
            PartialFourier(np.fft.fftshift(mask))
    with warnings.catch_warnings(action="error"):
        for mask in (*shaped, np.ones((8, 8)), *(rng.random((30, 20, 20)) < 0.4)):
            PartialFourier(mask)


def test_differences_over_a_spacing_are_slopes():
    rows, columns = np.mgrid[:3, :4]
    plane = 5 * (2.0 * rows) + 7 * (0.5 * columns)
    slopes = FiniteDifference((3, 4), spacing=(2, 0.5)) @ plane.ravel()
    np.testing.assert_allclose(slopes, [5] * 8 + [7] * 9)


def test_the_guarantees_take_a_list_of_operators_as_their_stack():
    parts, signal = [FiniteDifference(8), 2 * UndecimatedWavelet(8)], np.repeat([1.0, 3], 4)
    matrix = np.vstack([part @ np.eye(8) for part in parts])
    np.testing.assert_array_equal(guarantees.cosupport(parts, signal), abs(matrix @ signal) < 1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Blur(np.ones((3, 3)), (8, 8, 3)), r"kernel has shape \(3, 3\).*channel_axis"),
        (lambda: Blur([1], 4, boundary="wrap"), "'reflect', 'circular'"),
        (lambda: MultiCoilFourier(np.ones((4, 5)), np.ones((4, 5, 2))), "coils on the first axis"),
        (lambda: FiniteDifference((4, 5), spacing=(1, 2, 3)), "spacing=.*2 axes"),
        (lambda: FiniteDifference(4, spacing=0), "spacing=0"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def convolution(kernel):
    return lambda x: np.convolve(x, kernel, "same")


WRONG_ADJOINTS = {
    "unflipped": LinearOperator((40, 40), *[convolution([3, 2, 1.0])] * 2, dtype=float),
    "unscaled": LinearOperator((40, 40), np.fft.fft, np.fft.ifft, dtype=complex),
    "unconjugated": LinearOperator((40, 40), np.fft.fft, np.fft.fft, dtype=complex),
}


@pytest.mark.parametrize("operator", WRONG_ADJOINTS.values(), ids=WRONG_ADJOINTS)
@pytest.mark.parametrize("estimator", [CosparseRecovery, BlockLasso, UnfoldedBISTA])
def test_a_wrong_adjoint_is_refused(estimator, operator):
    with pytest.raises(ValueError, match="rmatvec of measurement is not the adjoint"):
        estimator(operator, complex_signal=operator.dtype == complex).fit(np.ones((1, 40)))


def test_an_analysis_is_checked_too_and_a_rough_adjoint_warns():
    with pytest.raises(ValueError, match="rmatvec of analysis is not the adjoint"):
        CosparseRecovery(analysis=WRONG_ADJOINTS["unflipped"]).fit(np.ones((1, 40)))
    rough = LinearOperator((40, 40), lambda x: x, lambda x: 1.01 * x, dtype=float)
    with pytest.warns(UserWarning, match=r"differ by 1\.0%"):
        BlockLasso(rough).fit(np.ones((1, 40)))


def rfft_adjoint(values):
    return np.fft.ifft(values, 32, norm="forward").real


@pytest.mark.parametrize(
    "operator",
    [
        pylops.signalprocessing.FFT(32, real=True),
        LinearOperator((17, 32), np.fft.rfft, rfft_adjoint, dtype=complex),
    ],
    ids=["pylops", "numpy"],
)
def test_an_operator_may_be_linear_over_the_reals_only(operator):
    signal = np.repeat([0, 1, 3, 2.0], 8)
    with warnings.catch_warnings(action="error"):
        found = CosparseRecovery(operator).fit_transform([operator @ signal])
    np.testing.assert_allclose(found[0], signal, atol=1e-7)
