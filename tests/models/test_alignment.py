import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from torchsep.kernels.spatial.assignment import best_assignment, reorder
from torchsep.kernels.spatial.ild_ipd import from_polar
from torchsep.models.spatial.alignment import ALIGNERS, BinClusters
from torchsep.models.spatial.delays import best_delays, steering


def scrambled(bins, delays, shared=1.0, seed=0):
    """Clusters in a random order in each bin, and which source each is. `shared` is how alike the bins' masks are."""
    rng, sources = np.random.default_rng(seed), len(delays)
    masks = torch.tensor(2 * shared * rng.standard_normal((sources, 200)) + rng.standard_normal((bins, sources, 200)))
    masks = masks.softmax(-2)
    phase = steering(torch.tensor(delays).double(), bins).angle().T + torch.tensor(
        0.1 * rng.standard_normal((bins, sources))
    )
    shapes = from_polar(torch.ones_like(phase), phase, torch.full_like(phase, 0.9))
    identity = torch.tensor(rng.permuted(np.tile(np.arange(sources), (bins, 1)), axis=1))
    return BinClusters(reorder(masks, identity), reorder(shapes, identity), 16000, masks), identity


def share_aligned(order, identity):
    return identity.gather(-1, order).unique(dim=0, return_counts=True)[1].max() / len(order)


@pytest.mark.parametrize("size", range(1, 9))
def test_best_assignment_is_optimal(size):
    scores = np.random.default_rng(size).standard_normal((2, 20, size, size))
    wanted = [[linear_sum_assignment(table, maximize=True)[1].tolist() for table in row] for row in scores]
    assert best_assignment(torch.tensor(scores)).tolist() == wanted


@pytest.mark.parametrize("aligner", ["combined", "envelope", "oracle"])
@pytest.mark.parametrize(("bins", "sources"), [(33, 2), (151, 3), (513, 4), (257, 8), (2881, 3)])
def test_bins_are_aligned_for_any_number_of_sources(aligner, bins, sources):
    clusters, identity = scrambled(bins, np.linspace(-2, 2, sources))
    assert share_aligned(ALIGNERS[aligner](clusters), identity) == 1
    assert share_aligned(ALIGNERS["none"](clusters), identity) < 0.3 + 1 / math.factorial(sources)


@pytest.mark.parametrize("delays", [(-1.0, 0.0, 1.0), (-33.3, 8.0, 41.5)], ids=["no aliasing", "aliasing"])
def test_direction_aligns_what_envelopes_cannot(delays):
    clusters, identity = scrambled(513, delays, shared=0)
    assert share_aligned(ALIGNERS["envelope"](clusters), identity) < 0.4
    assert share_aligned(ALIGNERS["combined"](clusters), identity) > 0.5


def test_envelopes_align_sources_in_one_direction():
    clusters, identity = scrambled(257, (1.0, 1.0, 1.0))
    assert share_aligned(ALIGNERS["combined"](clusters), identity) == 1


def test_residue_above_the_speech_band_does_not_move_a_delay():
    cross = torch.cat([steering(torch.tensor(4.0), 601)[:201], steering(torch.tensor(0.0), 601)[201:]])
    assert best_delays(cross, 48000) == 4


def test_delays_are_found_between_samples():
    delays = torch.tensor([-70.25, -0.3, 0, 12.6])
    torch.testing.assert_close(best_delays(steering(delays, 513), 16000), delays, rtol=0, atol=0.04)
