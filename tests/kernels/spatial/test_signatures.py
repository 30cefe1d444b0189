"""Spatial signatures, the distances between groups of them, and the guided EM, on points drawn from known places."""

import numpy as np
import scipy.optimize
import torch
from helpers import complex_normal

from torchsep.kernels.spatial import ild_ipd, packed, signatures
from torchsep.models.spatial import guided, talkers
from torchsep.runtime.fitting import Fitting

CHANNELS, BINS, LENGTH = 3, 64, 8


def drawn(who, seed=0):
    """Points (channel, frame, freq) of the talker `who` (frame, freq), in reverberation that is 10 dB down."""
    rng = np.random.default_rng(seed)
    places = complex_normal(rng, CHANNELS, 3, BINS)
    direct = np.take_along_axis(places, who[None], 1) * complex_normal(rng, *who.shape)
    return torch.from_numpy(direct + 0.3 * complex_normal(rng, *direct.shape))


def segments_of(*turns):
    """Each turn is (its segments, the talkers who share its points)."""
    rng = np.random.default_rng(1)
    who = np.concatenate([rng.choice(sharing, (count * LENGTH, BINS)) for count, sharing in turns])
    return signatures.of_segments(drawn(who), torch.ones(who.shape).double(), LENGTH)


def groups_of(*turns):
    products, overlaps = (x * (1 - np.eye(x.shape[-1])) for x in segments_of(*turns).products().numpy())
    members = np.repeat(np.eye(len(turns)), [count for count, _ in turns], 1)
    return talkers.Groups(products, overlaps, np.full(len(members.T), 0.25)).pooled(members)


def test_a_signature_equals_its_equation():
    points, weights = drawn(np.zeros((11, BINS), int)), torch.rand(11, BINS, generator=torch.manual_seed(0)).double()
    found = signatures.of_segments(points, weights, LENGTH)
    for segment, frames in enumerate((range(8), range(8, 11))):
        units = [points[:, t, 5] / points[:, t, 5].norm() for t in frames]
        wanted = sum(weights[t, 5] * (z.outer(z.conj()) - torch.eye(3) / 3) for t, z in zip(frames, units, strict=True))
        torch.testing.assert_close(packed.unpack(found.sums[segment, 5]), wanted)
        torch.testing.assert_close(found.weights[segment, 5], weights[list(frames), 5].sum())


def test_whitened_directions_spread_evenly():
    points, weights = drawn(np.zeros((50, BINS), int)), torch.ones(50, BINS).double()
    units = torch.einsum("kcf,ctf->fkt", signatures.whitening(points, weights, 2), points / points.norm(dim=0))
    scatter = units @ units.mH
    torch.testing.assert_close(scatter / scatter[:, :1, :1], torch.eye(2).expand_as(scatter).to(scatter))


def test_shares_solve_their_least_squares_and_find_who_sounds():
    segments = segments_of((20, [0]), (20, [1]), (20, [2]), (1, [0, 1]))
    marks = segments.pooled(torch.eye(3).double().repeat_interleave(20, 1) @ torch.eye(60, 61).double())
    found = signatures.shares(segments, marks)
    columns = (marks.sums / (marks.weights[..., None] + 1)).flatten(1).T
    np.testing.assert_allclose(
        found[:, -1], scipy.optimize.nnls(columns, segments.sums[-1].flatten() / LENGTH)[0], atol=0.01
    )
    np.testing.assert_allclose(found[:, [0, 20, 60]].T, [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]], atol=0.1)


def test_groups_of_one_talker_are_no_distance_apart_however_short():
    distances = groups_of((3, [0]), (3, [0]), (40, [0]), (3, [1])).distances(0)
    assert np.abs(distances[:3]).max() < 0.02 * distances[3]


def test_merging_joins_each_talkers_groups():
    members = talkers.merge(groups_of((4, [0]), (4, [1]), (4, [0]), (4, [2]), (4, [1])), talkers.SAME)
    assert sorted(np.flatnonzero(row).tolist() for row in members) == [[0, 2], [1, 4], [3]]


def test_two_at_once_are_no_third_talker_even_if_they_last_longest():
    groups = groups_of((30, [0, 1]), (20, [0]), (10, [1]), (5, [2]))
    assert sorted(talkers.pick_talkers(groups, [0, 1, 2, 3], 16, talkers.APART, talkers.SHIFTED)) == [1, 2, 3]
    assert sorted(talkers.pick_talkers(groups, [0, 1, 2, 3], 2, talkers.APART, talkers.SHIFTED)) == [1, 2]


def test_the_guided_em_parts_an_overlap_and_hears_a_turn_that_it_was_not_told_of():
    rng = np.random.default_rng(2)
    who = np.concatenate([rng.choice(sharing, (60, BINS)) for sharing in ([0], [0, 1], [1], [1], [0])])
    turns = torch.tensor([[1, 1, 0, 0, 0], [0, 1, 1, 1, 1]]).double().repeat_interleave(60, 1)
    turns[1, -60:] = 0
    guide = guided.Guide(turns, torch.full((BINS, 1, 300), 0.99).double(), 30, 8, None)
    _, posteriors = guided.fit_guided(ild_ipd.make_cues(drawn(who)), guide, 3, Fitting())
    right = posteriors[:, 0, :2].argmax(-2).T.numpy() == who
    assert right[60:120].mean() > 0.75
    assert right[-40:].mean() > 0.9
