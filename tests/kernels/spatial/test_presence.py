import numpy as np
import torch
from helpers import QUICK, RATE, band, pan, sdr

import torchsep
from torchsep.kernels.spatial.presence import presence


def test_presence_equals_its_formula_at_any_level_and_in_a_batch():
    prior = np.exp(np.random.default_rng(0).normal(size=(3, 12, 7)) + np.array([0, 0, -1])[:, None, None])
    window, wanted = np.hanning(7), np.zeros((3, 12))
    for n, t in np.ndindex(wanted.shape):
        near = [(u, window[u - t + 3]) for u in range(max(0, t - 3), min(12, t + 4))]
        top = sum(w * (prior[n, u] ** 0.5 * (prior[n, u] / prior[:, u].sum(0)) ** 4).sum() for u, w in near)
        dominance = top / sum(w * (prior[n, u] ** 0.5).sum() for u, w in near)
        wanted[n, t] = max(1 / (1 + (0.1 / dominance) ** 6), 1e-3)
    assert wanted.min() < 0.1 < 0.9 < wanted.max()
    for found in presence(torch.tensor(np.stack([prior, 1e-8 * prior])), 6, 0.1):
        np.testing.assert_allclose(found, wanted)


def test_a_resting_source_stays_silent_and_a_quiet_one_is_kept():
    gains = pan(0, 30, 60, 90)
    images = band(gains, 4) * np.array([1, 0, 1, 0.1])[:, None, None]
    plain, gated = (
        torchsep.separate(images.sum(0), RATE, "panned-fast", mixing=gains, overrides=[*QUICK, *more]).images
        for more in (["presence.threshold=0.001"], [])
    )
    assert gated[1].square().sum() < 0.5 * plain[1].square().sum()
    heard = [0, 2, 3]
    assert (sdr(images[heard], gated[heard]) > sdr(images[heard], plain[heard]) - 0.1).all()
