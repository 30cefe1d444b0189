import numpy as np
import pytest
import torch
from helpers import RATE, band, complex_normal, pan

from torchsep.models.spatial.mixing import resample, unit_columns
from torchsep.models.spatial.panning import all_votes, gains_from


def estimate(mixture, sources):
    return gains_from(all_votes(torch.from_numpy(mixture / mixture.std()).float(), RATE), sources)[..., 0].numpy()


def degrees_between(found, gains):
    cosines = abs((found * gains).sum(-2)) / np.linalg.norm(gains, axis=-2)
    return np.degrees(np.arccos(cosines.clip(max=1)))


@pytest.mark.parametrize("angles", [(45,), (20, 70), (10, 45, 80), (37, 45, 53), (0, 30, 60, 90), (-15, 40, 75)])
def test_finds_the_pans_left_to_right(angles):
    gains = pan(*angles)
    assert degrees_between(estimate(band(gains[:, ::-1], seconds=6).sum(0), len(angles)), gains).max() < 0.6


def test_panning_finds_a_faint_source():
    gains = pan(15, 45, 75)
    assert degrees_between(estimate(band(gains * [1, 1, 0.1], seconds=6).sum(0), 3), gains).max() < 1


def test_pans_are_found_among_three_channels():
    gains = np.array([[1, 0.6, 0.2, 0], [0.2, 0.8, 0.5, 0.3], [0, 0.2, 0.8, 1]])
    assert degrees_between(estimate(band(gains, seconds=6).sum(0), 4), gains).max() < 0.6


def test_spare_sources_go_elsewhere():
    found = estimate(band(pan(0)).sum(0), 3)
    errors = degrees_between(found, pan(0))
    assert errors[0] < 0.1
    assert errors[1:].min() > 20


def test_resampled_responses_keep_their_direction_whatever_their_phase():
    def delay(bins):
        return np.stack([np.ones((1, bins)), np.exp(-3j * np.linspace(0, np.pi, bins))[None]]) / np.sqrt(2)

    scrambled = torch.from_numpy(delay(65) * complex_normal(np.random.default_rng(0), 65))
    for bins in (33, 200):
        assert (
            degrees_between(resample(unit_columns(scrambled), bins)[:, 0].numpy().conj(), delay(bins)[:, 0]).max() < 0.1
        )
