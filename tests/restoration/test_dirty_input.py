"""Dirty input is restored about as well as the same input without the dirt."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

from sklearn_csc._restoration.patches import Patches
from sklearn_csc.restoration import denoise, inpaint, separate_cartoon_texture

CLEAN = skimage.data.camera()[120:168, 220:268] / np.float32(255)
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.1, CLEAN.shape).astype(np.float32)


def error(estimate, truth=CLEAN):
    return np.sqrt(np.mean((estimate - truth) ** 2))


@pytest.fixture(scope="module")
def plain_error():
    return error(denoise(NOISY, 0.1))


def test_padding_does_not_hide_the_noise(plain_error):
    assert error(denoise(np.pad(NOISY, 16))[16:-16, 16:-16]) < 1.15 * plain_error


@pytest.mark.parametrize("noise_std", [None, 0.1])
def test_repeated_and_constant_channels_change_nothing(noise_std, plain_error):
    found = denoise(np.dstack([NOISY] * 3 + [np.ones_like(NOISY)]), noise_std, channel_axis=-1)
    assert error(found[..., :3], CLEAN[..., None]) < 1.05 * plain_error
    np.testing.assert_array_equal(found[..., 3], 1)


def test_each_channel_has_its_own_noise(plain_error, rng):
    loud, mask = 1000 * (CLEAN.T + rng.normal(0, 0.1, CLEAN.shape)), np.tri(48)
    found = denoise(np.stack([NOISY, loud, mask]), channel_axis=0)
    assert max(error(found[0]), error(found[1].T / 1000)) < 1.2 * plain_error
    np.testing.assert_allclose(found[2], mask, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_denoising_fills_holes(plain_error, rng):
    holed = np.where(rng.random(CLEAN.shape) < 0.5, np.nan, NOISY)
    assert error(denoise(holed)) < 1.6 * plain_error


@pytest.mark.parametrize(
    "restore",
    [
        denoise,
        lambda x: inpaint(np.where(np.indices(x.shape).sum(axis=0) % 3 == 0, np.nan, x)),
        lambda x: separate_cartoon_texture(np.float64(x), penalty="l1", n_iter=2)[0],
    ],
    ids=["denoise", "inpaint", "separate"],
)
def test_a_hot_pixel_spoils_no_other(restore):
    hot = NOISY.copy()
    hot[10, 10] = 1e7
    others = hot < 1e7
    assert error(restore(hot)[others], CLEAN[others]) < 1.05 * error(restore(NOISY))


def test_salt_and_pepper_is_removed_as_if_it_were_marked(rng):
    clean = CLEAN.copy()
    clean[:12] = 0  # This is not pepper.
    hit = rng.random(clean.shape) < 0.2
    found = denoise(np.where(hit, rng.integers(0, 2, clean.shape), clean), impulse_noise=True)
    assert error(found, clean) < 1.5 * error(inpaint(np.where(hit, np.nan, clean)), clean)


def test_impulses_of_any_value_are_removed_better_than_by_a_median(rng):
    x = np.where(rng.random(CLEAN.shape) < 0.1, rng.random(CLEAN.shape), CLEAN)
    assert error(denoise(x, impulse_noise=True)) < error(scipy.ndimage.median_filter(x, 3))


def test_clicks_are_announced_and_removed(rng):
    clean = np.sin(np.arange(600) / 9)
    noisy = clean + rng.normal(0, 0.05, 600)
    clicking = noisy + (rng.random(600) < 0.03) * rng.normal(0, 3, 600)
    with pytest.warns(UserWarning, match="impulse_noise=True"):
        denoise(clicking)
    with warnings.catch_warnings(action="error"):
        assert error(denoise(clicking, impulse_noise=True), clean) < 0.04
        for calm in (noisy, CLEAN, NOISY.clip(0, 1)):
            denoise(calm, adapt=False)


def test_clip_decides_whether_peaks_leave_the_observed_range():
    wave = np.sin(np.arange(300) / 10)
    cut = np.where(np.abs(wave) > 0.8, np.nan, wave)
    assert inpaint(cut).max() == np.nanmax(cut)
    assert inpaint(cut, clip=False).max() == pytest.approx(1, abs=0.08)


def test_denoising_does_not_ring_beyond_the_range():
    square = np.pad(np.ones((10, 10)), 7)
    found = denoise(square, 0.2, adapt=False)
    assert (found.min(), found.max()) == (0, 1)


def test_the_work_of_inpainting_follows_the_holes(monkeypatch):
    counts, read = [], Patches.read

    def counting(self, signal, starts):
        counts[-1] += len(starts)
        return read(self, signal, starts)

    monkeypatch.setattr(Patches, "read", counting)
    for side in (96, 384):
        image = skimage.data.camera()[:side, :side] / np.float32(255)
        image[20:23, 20:23] = image[-23:-20, -23:-20] = np.nan
        counts.append(0)
        inpaint(image)
    assert counts[1] < 2 * counts[0]
