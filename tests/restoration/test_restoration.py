"""Restoration against scikit-image and against planted answers."""

import itertools

import numpy as np
import pytest
import skimage.data
import skimage.restoration

from sklearn_csc._restoration import denoising, inpainting
from sklearn_csc._restoration.groups import Groups, group_patches
from sklearn_csc._restoration.patch_shrinkage import PatchShrinkage
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc._runtime.threads import ThreadPool
from sklearn_csc.restoration import denoise, inpaint, separate_cartoon_texture

GREY = skimage.data.camera()[100:164, 200:264] / 255
COLOUR = skimage.data.astronaut()[76:116, 186:226] / 255
SERIES = np.sin(np.arange(1000) / 7) * np.sign(np.sin(np.arange(1000) / 90))
SLANTED = np.sin(np.add.outer(0.6 * np.arange(48), 1.4 * np.arange(48)))


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def with_holes(x, rng):
    return np.where(rng.random(x.shape) < 0.5, np.nan, x)


def cartoon_of(x, **arguments):
    return separate_cartoon_texture(x, penalty="l1", n_iter=2, **arguments)[0]


def inpaint_some(x, **arguments):
    hidden = np.arange(np.size(x)).reshape(np.shape(x)) % 7 % 3 == 1
    return inpaint(np.ma.masked_array(x, hidden), **arguments)


each_task = pytest.mark.parametrize("restore", [denoise, inpaint_some, cartoon_of])


@pytest.mark.parametrize(("clean", "axis"), [(GREY, None), (COLOUR, -1)], ids=["grey", "colour"])
def test_denoising_beats_non_local_means(clean, axis, rng):
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    peer = skimage.restoration.denoise_nl_means(noisy, 7, 11, 0.055, sigma=0.1, channel_axis=axis)
    assert error(denoise(noisy, channel_axis=axis), clean) < error(peer, clean)


@pytest.mark.parametrize(("clean", "axis"), [(GREY, None), (COLOUR, -1)], ids=["grey", "colour"])
def test_inpainting_beats_biharmonic_and_keeps_what_was_observed(clean, axis, rng):
    hidden, damaged = rng.random(clean.shape[:2]) < 0.5, clean.copy()
    damaged[hidden] = np.nan
    peer = skimage.restoration.inpaint_biharmonic(np.nan_to_num(damaged), hidden, channel_axis=axis)
    filled = inpaint(damaged, channel_axis=axis)
    assert error(filled, clean) < error(peer, clean)
    np.testing.assert_array_equal(filled[~hidden], clean[~hidden])
    assert np.isnan(damaged[hidden]).all()


def test_series_are_restored(rng):
    assert error(denoise(SERIES + rng.normal(0, 0.2, 1000)), SERIES) < 0.11
    damaged = with_holes(SERIES, rng)
    seen = np.flatnonzero(~np.isnan(damaged))
    assert error(inpaint(damaged), SERIES) < error(
        np.interp(range(1000), seen, SERIES[seen]), SERIES
    )


def test_a_wide_hole_follows_the_shading():
    ramp = np.add.outer(np.arange(64.0), np.arange(64.0))
    damaged = ramp.copy()
    damaged[15:50, 10:45] = np.nan
    np.testing.assert_allclose(inpaint(damaged), ramp, atol=2)


@pytest.mark.parametrize("adapt", [True, False])
def test_denoising_gains_from_each_stage(adapt, monkeypatch, rng):
    noisy = GREY + rng.normal(0, 0.1, (64, 64))
    whole = error(denoise(noisy, 0.1, adapt=adapt), GREY)
    shrink = PatchShrinkage.shrink
    monkeypatch.setattr(denoising, "_NOISE_KEPT", [])
    monkeypatch.setattr(
        PatchShrinkage, "shrink", lambda self, x, _, *rest: shrink(self, x, 2.7, *rest[:2])
    )
    assert whole < 0.98 * error(denoise(noisy, 0.1, adapt=adapt), GREY)


def test_adapted_atoms_suit_a_slanted_texture(monkeypatch, rng):
    monkeypatch.setattr(denoising, "_NOISE_KEPT", [])
    noisy = SLANTED + rng.normal(0, 0.3, SLANTED.shape)
    adapted, fixed = (denoise(noisy, 0.3, adapt=adapt) for adapt in (True, False))
    assert error(adapted, SLANTED) < 0.9 * error(fixed, SLANTED)


def test_inpainting_gains_from_similar_patches(monkeypatch, rng):
    clean = np.tile(rng.random((7, 9)), (6, 5))
    damaged = np.where(rng.random(clean.shape) < 0.2, np.nan, clean)
    whole = error(inpaint(damaged), clean)
    monkeypatch.setattr(inpainting, "_GROUP_LEVELS", [])
    assert whole < 0.5 * error(inpaint(damaged), clean)


SHAPES = {
    "few members": ((9,), (6,)),
    "long runs": ((130,), (70,)),
    "image": ((13, 1, 15), (4, 1, 4)),
    "volume": ((6, 7, 8), (2, 4, 3)),
}


def patch_entries(patches, starts):
    return starts[..., None] + patches.starts([np.arange(length) for length in patches.shape])


@pytest.mark.parametrize("levels", [2, 10**6])
@pytest.mark.parametrize("case", SHAPES)
def test_a_group_is_its_reference_and_the_nearest_patches(case, levels, rng):
    guide = rng.integers(levels, size=(2, *SHAPES[case][0])) / levels
    patches = group_patches(*SHAPES[case], ThreadPool())
    everywhere = patches.starts([np.arange(count) for count in patches.counts])
    for group in Groups(patches, guide, 0, 0.0).starts:
        rows = guide.reshape(2, -1)[:, patch_entries(patches, np.r_[group, everywhere])]
        distances = np.sum((rows - rows[:, :1]) ** 2, axis=(0, 2))
        found, nearest = np.sort(distances[: len(group)]), np.sort(distances[len(group) :])
        assert len(set(group) & set(everywhere)) == min(48, len(everywhere))
        np.testing.assert_allclose(found, nearest[: len(group)], rtol=1e-6)


@pytest.mark.parametrize("case", SHAPES)
def test_the_group_filter_is_the_wiener_filter_of_the_pilots_covariance(case, rng, monkeypatch):
    monkeypatch.setattr("sklearn_csc._restoration.groups._GROUPS_IN_A_TASK", 1)
    signal, pilot = rng.normal(size=(2, 2, *SHAPES[case][0]))
    patches = group_patches(*SHAPES[case], ThreadPool())
    groups = Groups(patches, pilot, 1, 0.1)
    sums, counts = np.zeros((2, 2, signal[0].size))
    for entries, channel in itertools.product(patch_entries(patches, groups.starts), range(2)):
        members, guide = (each[channel].ravel()[entries] for each in (signal, pilot))
        members, guide = members - members.mean(axis=0), guide - guide.mean(axis=0)
        ridge = patches.size * 0.3 * np.eye(patches.size)
        weights = guide @ np.linalg.solve(guide.T @ guide + ridge, guide.T)
        np.add.at(sums[channel], entries, members - weights @ members)
        np.add.at(counts[channel], entries, 1)
    found = groups.noise(signal, pilot, 0.3, (1.0, 0.5)).reshape(2, 2, -1)
    np.testing.assert_allclose(found, [sums / counts, 0.5 * sums / counts], atol=1e-10)


def test_adapted_atoms_fill_a_slanted_texture(monkeypatch, rng):
    monkeypatch.setattr(inpainting, "_GROUP_LEVELS", [])
    damaged = with_holes(SLANTED, rng)
    assert error(inpaint(damaged), SLANTED) < 0.7 * error(inpaint(damaged, adapt=False), SLANTED)


def test_the_separation_mends_atoms_that_start_as_noise(monkeypatch, rng):
    atoms = rng.normal(size=(2, 1, 8, 8)) / 8
    monkeypatch.setattr("sklearn_csc.restoration.initial_atoms", lambda *_: atoms)
    truth = 0.5 * (np.hypot(*(np.indices((32, 32)) - 15)) < 9)
    x = truth + 0.1 * SLANTED[:32, :32]
    updated, kept = (
        separate_cartoon_texture(x, penalty="l1", n_iter=8, adapt=adapt) for adapt in (True, False)
    )
    assert error(updated[0], truth) < 0.9 * error(kept[0], truth)


@pytest.mark.parametrize("penalty", ["l1inf", "l1"])
def test_separation_beats_total_variation_at_its_best_weight(penalty):
    rows, columns = np.indices((64, 64))
    truth = 0.3 + 0.4 * (np.hypot(rows - 30, columns - 26) < 17) + 0.2 * (columns > 50)
    x = truth + 0.1 * np.sin(np.where(rows < 32, 0.9 * rows + 0.6 * columns, 1.1 * columns))
    cartoon, texture = separate_cartoon_texture(x, penalty=penalty)
    peers = (
        skimage.restoration.denoise_tv_chambolle(x, w, 1e-5) for w in np.geomspace(0.03, 0.4, 9)
    )
    assert error(cartoon, truth) < min(error(peer, truth) for peer in peers)
    np.testing.assert_allclose(cartoon + texture, x, atol=1e-12)


@each_task
def test_results_do_not_depend_on_units_types_or_threads(restore):
    image = np.uint8(255 * GREY[:24, :31])
    expected = restore(image)
    assert 0 < error(expected, image) < 0.5 * image.std()
    np.testing.assert_array_equal(restore(image, n_jobs=2), expected)
    for unit, offset in [(1e-13, 0), (1e6, 1e9)]:
        found = restore(np.float32(image * unit + offset))
        assert found.dtype == np.float32
        assert error((np.float64(found) - offset) / unit, expected) < 1


@each_task
def test_the_channel_axis_may_be_anywhere(restore):
    image = COLOUR[:13, :20]
    first = restore(np.moveaxis(image, -1, 0), channel_axis=0)
    assert error(np.moveaxis(first, 0, -1), restore(image, channel_axis=-1)) < 0.03


@each_task
@pytest.mark.parametrize("shape", [(1,), (3,), (1, 7), (2, 2), (5, 4, 6)], ids=str)
def test_tiny_and_constant_input(restore, shape, rng):
    np.testing.assert_array_equal(restore(np.full(shape, 7.0)), np.full(shape, 7.0))
    x = rng.random(shape)
    np.testing.assert_allclose(restore(5 - 2 * x), 5 - 2 * restore(x), atol=1e-3, strict=True)


def test_results_return_to_the_device(on_device, rng):
    noisy = SERIES + rng.normal(0, 0.2, 1000)
    found = denoise(on_device(noisy))
    assert found.device == on_device(noisy).device
    np.testing.assert_allclose(to_host(found), denoise(noisy))


@pytest.mark.parametrize(
    ("restore", "x", "arguments", "message"),
    [
        (separate_cartoon_texture, [1.0, np.nan], {}, "inpaint"),
        (denoise, GREY, {"noise_std": -1}, "noise_std=-1"),
        (denoise, GREY, {"atom_shape": 64}, "atom_shape=64"),
        (denoise, GREY, {"channel_axis": 2}, "channel_axis=2"),
        (denoise, np.ones((2, 3, 3, 3)), {}, "channel_axis"),
        (inpaint, [np.nan, np.nan], {}, "only NaN"),
        (inpaint, np.ones((0, 3)), {}, "empty axis"),
        (separate_cartoon_texture, GREY, {"penalty": "l0"}, "'l1inf', 'l1'"),
    ],
)
def test_bad_input_is_named(restore, x, arguments, message):
    with pytest.raises(ValueError, match=message):
        restore(x, **arguments)
