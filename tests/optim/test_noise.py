"""The noise estimate against the noise that was planted, however the data was spoilt."""

import numpy as np
import pytest
import skimage.data

from sklearn_csc import CosparseRecovery
from sklearn_csc._optim.noise import noise_level
from sklearn_csc.datasets import make_convolutional_signals, shepp_logan_phantom

IMAGE = skimage.data.camera()[100:196, 200:296] / 255
SERIES = np.sin(np.arange(3000) / 17) / 2 + 0.5
VOLUME = np.sin(np.indices((24, 24, 24)).sum(axis=0) / 9) / 2 + 0.5
STEPS = np.repeat([20.0, 21, 23, 20], 500)

SPOILERS = {
    "none": lambda x, rng: x[None],
    "padding": lambda x, rng: np.pad(x, len(x) // 2)[None],
    "padding with holes": lambda x, rng: SPOILERS["holes"](np.pad(x, len(x) // 2), rng),
    "constant channels": lambda x, rng: np.stack([0 * x, x, 0 * x + 1]),
    "repeated channels": lambda x, rng: np.stack([x] * 3),
    "rounding": lambda x, rng: np.round(x[None] * 20) / 20,
    "clipping": lambda x, rng: np.minimum(x, np.quantile(x, 0.6))[None],
    "holes": lambda x, rng: np.where(rng.random(x.shape) < 0.3, np.nan, x)[None],
    "a hot entry": lambda x, rng: np.where(x == x.max(), 1e9, x)[None],
}


@pytest.mark.parametrize("clean", [SERIES, IMAGE, VOLUME], ids=["series", "image", "volume"])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_the_planted_noise_is_found(clean, spoiler, rng):
    spoilt = SPOILERS[spoiler](clean + rng.normal(0, 0.1, clean.shape), rng)
    assert noise_level(spoilt[None]) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("analyse", [None, np.diff], ids=["default", "differences"])
@pytest.mark.parametrize("deviation", [0.25, 0.4, 0.7, 1.2])
def test_noise_near_the_rounding_step_is_found(deviation, analyse, rng):
    rounded = np.round(STEPS + rng.normal(0, deviation, STEPS.shape))
    signals = 0.1 * (rounded[None] if analyse else rounded[None, None])
    assert noise_level(signals, analyse) == pytest.approx(0.1 * np.std(rounded - STEPS), rel=0.25)


@pytest.mark.parametrize(
    "clean",
    [
        STEPS,
        shepp_logan_phantom(96),
        skimage.data.horse()[::3, ::3] * 1.0,
        make_convolutional_signals(1, 2000, density=0.002, random_state=0)[0][0],
    ],
    ids=["steps", "phantom", "silhouette", "pulses"],
)
def test_clean_edges_and_pulses_are_not_noise(clean):
    assert noise_level(clean[None, None]) < 0.01 * clean.std()


def test_a_very_long_signal_is_read_all_along(rng):
    x = np.zeros(2**22, np.float32)
    x[-(2**20) :] = rng.standard_normal(2**20, np.float32)
    assert noise_level(x[None, None]) == pytest.approx(1, rel=0.05)


def test_default_total_variation_sees_through_rounding_and_padding(rng):
    rounded = np.round(STEPS + rng.normal(0, 0.4, STEPS.shape))
    assert np.std(CosparseRecovery().fit_transform([rounded])[0] - STEPS) < 0.2
    clean = IMAGE[:32, :32]
    padded = np.pad(clean + rng.normal(0, 0.1, clean.shape), 16)
    found = CosparseRecovery().fit_transform(padded[None]).reshape(padded.shape)
    assert np.std(found[16:-16, 16:-16] - clean) < 0.07
