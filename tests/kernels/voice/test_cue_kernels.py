"""The classic cues, against their equations in float64 and against librosa."""

import librosa
import numpy as np
import pytest
import torch
from scipy import ndimage

from torchsep.kernels.signal.median import running_median
from torchsep.kernels.voice import centre, repetition
from torchsep.kernels.voice.hpss import percussive_share
from torchsep.kernels.voice.rpca import low_rank_part


def magnitudes(*shape, seed=0):
    return np.random.default_rng(seed).gamma(1.0, size=shape)


def looped(seed=0, period=8, frames=96, bins=40):
    """A repeating background, and a sparse foreground."""
    rng = np.random.default_rng(seed)
    return np.tile(magnitudes(period, bins, seed=seed) + 0.2, (frames // period, 1)), 4.0 * (
        rng.random((frames, bins)) < 0.04
    )


def repet_sim(magnitude, count=7, distance=3):
    return repetition.median_of_frames(magnitude, repetition.similar_frames(magnitude, count, distance))


KERNELS = {
    "repet-sim": repet_sim,
    "ft2d": lambda magnitude: repetition.periodic_part(magnitude, 7),
    "rpca": lambda magnitude: low_rank_part(magnitude, 1.0, 25, 1.5),
    "hpss": lambda magnitude: magnitude * percussive_share(magnitude, 5, 7, mirrored=True),
}


@pytest.mark.parametrize(("frames", "bins"), [(31, 31), (5, 17), (1, 3)])
def test_hpss_equals_librosas(frames, bins):
    magnitude = magnitudes(50, 65)
    _, expected = librosa.decompose.hpss(magnitude.T, kernel_size=(frames, bins), mask=True)
    found = percussive_share(torch.tensor(magnitude), frames, bins, mirrored=True)
    np.testing.assert_allclose(found, expected.T, atol=1e-12)


def test_a_mirrored_median_may_be_longer_than_its_axis():
    values = magnitudes(4, 3)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, [(7, 7), (0, 0)], "symmetric"), 15, axis=0)
    np.testing.assert_array_equal(running_median(torch.tensor(values), 15, -2, mirrored=True), np.median(windows, -1))


def test_repet_sim_is_the_median_of_the_most_similar_distant_frames():
    magnitude, expected = magnitudes(60, 20), []
    for index, frame in enumerate(magnitude):
        others = [other for place, other in enumerate(magnitude) if abs(place - index) >= 3]
        others.sort(key=lambda other: -(other @ frame) / np.linalg.norm(other))
        expected.append(np.median(others[:7], axis=0))
    np.testing.assert_allclose(repet_sim(torch.tensor(magnitude)), expected)


def test_repet_sim_is_librosas_nearest_neighbour_filter():
    magnitude = magnitudes(60, 20)
    # In its default mode librosa keeps any k of the candidates, and in this one the nearest.
    options = {"aggregate": np.median, "metric": "cosine", "k": 7, "width": 3, "mode": "distance"}
    np.testing.assert_allclose(
        repet_sim(torch.tensor(magnitude)), librosa.decompose.nn_filter(magnitude.T, **options).T
    )


@pytest.mark.parametrize("shape", [(96, 40), (56, 33)])
def test_ft2d_keeps_the_peaks_along_the_rates(shape):
    magnitude = sum(looped(frames=shape[0], bins=shape[1]))
    transform = np.fft.rfft2(magnitude)
    high, low = (pick(abs(transform), (7, 1), mode="wrap") for pick in (ndimage.maximum_filter, ndimage.minimum_filter))
    peaks = (abs(transform) == high) & (high - low > abs(transform).std())
    assert 0 < peaks.mean() < 1 / 7
    np.testing.assert_allclose(
        KERNELS["ft2d"](torch.tensor(magnitude)), np.fft.irfft2(transform * peaks, shape), atol=1e-9
    )


@pytest.mark.parametrize("shape", [(50, 30), (30, 50)])
def test_rpca_is_the_inexact_augmented_lagrangian_method(shape):
    data = magnitudes(*shape)
    weight, norm = 0.8 / np.sqrt(max(shape)), np.linalg.norm(data, 2)
    multiplier, penalty, low = data / max(norm, data.max() / weight), 1.25 / norm, np.zeros(shape)
    for _ in range(12):
        rest = data - low + multiplier / penalty
        sparse = np.sign(rest) * np.maximum(abs(rest) - weight / penalty, 0)
        left, values, right = np.linalg.svd(data - sparse + multiplier / penalty, full_matrices=False)
        low = left * np.maximum(values - 1 / penalty, 0) @ right
        multiplier, penalty = multiplier + penalty * (data - low - sparse), 1.5 * penalty
    np.testing.assert_allclose(low_rank_part(torch.tensor(data), 0.8, 12, 1.5), low, atol=1e-8)


@pytest.mark.parametrize(("name", "left"), [("repet-sim", 0.01), ("ft2d", 0.5), ("rpca", 0.1)])
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_is_recovered_from_under_sparse_sound(name, left, seed):
    loop, sparse = looped(seed, 4, 160, 160)
    found = KERNELS[name](torch.tensor(loop + sparse).float()).numpy()
    assert np.square(found - loop).sum() < left * np.square(sparse).sum()


@pytest.mark.parametrize("name", KERNELS)
def test_level_does_not_matter_a_batch_equals_its_items_and_silence_stays(name):
    one, other = (torch.tensor(sum(looped(seed)) + 0.1 * magnitudes(96, 40, seed=seed)) for seed in (0, 1))
    batch = KERNELS[name](torch.stack([1e-3 * one, other, 0 * one]).unsqueeze(0))[0]
    torch.testing.assert_close(batch, torch.stack([1e-3 * KERNELS[name](one), KERNELS[name](other), 0 * one]))


def test_the_remainder_is_a_share():
    shares = repetition.remainder_share(torch.tensor([2.0, 2, 2, 0]), torch.tensor([0.5, 3, -1, 0]))
    assert shares.tolist() == pytest.approx([0.75, 0, 1, 0])


def test_the_centre_share_is_a_wiener_mask_of_local_means():
    mid, side = magnitudes(2, 9, 12)
    counts = ndimage.uniform_filter(np.ones_like(mid), 3, mode="constant")
    means = [ndimage.uniform_filter(x, 3, mode="constant") / counts for x in (mid, side)]
    found = centre.centre_share(torch.tensor(mid), torch.tensor(side), 0.7, (3, 3))
    np.testing.assert_allclose(found, np.maximum(0, 1 - 0.7 * means[1] / means[0]), atol=1e-7)


@pytest.mark.parametrize(
    ("gains", "noise", "expected"),
    [
        ((1, 0.6), 0.3, (1, 1)),
        ((1, -0.6), 0.3, (1, -1)),
        ((0, 2), 0, (0, 1)),
        ((3, 4), 0, (3, 4)),
        ((1, 1, 1), 1, (1, 1, 1)),
    ],
)
def test_the_centre_is_between_the_channels_unless_all_sound_has_one_direction(gains, noise, expected):
    rng = np.random.default_rng(0)
    waveform = torch.tensor(np.outer(gains, rng.standard_normal(999)) + noise * rng.standard_normal((len(gains), 999)))
    basis = centre.basis(centre.centre_direction(waveform))
    torch.testing.assert_close(basis.mT @ basis, torch.eye(len(gains)).double())
    assert abs(basis[:, 0].numpy() @ expected) == pytest.approx(np.linalg.norm(expected))
