"""Permutation alignment: which cluster of each frequency bin is which source.

An aligner takes the clusters of all bins and returns `order` (..., freq, source): source n is cluster order[f, n].
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.kernels.constants import constant
from torchsep.kernels.parallel import lazy, together
from torchsep.kernels.signal.neighbourhood import neighbour_sum
from torchsep.kernels.spatial import packed
from torchsep.kernels.spatial.assignment import best_assignment, reorder
from torchsep.models.spatial import harmonics
from torchsep.models.spatial.delays import best_delays, polarity, steering

GLOBAL_ROUNDS = 12
# Each local round compares a bin with its neighbours within this many hertz, from broad to narrow.
REACHES_HZ = (800, 240, 80, 80, 24)
# Weights beside the neighbours' envelope: that of the whole band, of the harmonics, and of the source's delay.
WHOLE_BAND, HARMONICS, DIRECTION = 0.5, 0.3, 0.2
# The low bins are aligned again in LOW_ROUNDS rounds. The neighbours within LOW_REACH_HZ have the weight
# LOW_NEIGHBOURS, and the order so far has the weight LOW_EARLIER.
LOW_ROUNDS, LOW_REACH_HZ, LOW_NEIGHBOURS, LOW_EARLIER = 3, 30, 0.4, 0.1
# In fewer frames, about 3 s, what the harmonics say is mostly chance.
LOW_FRAMES = 48
# More than any difference of scores.
MISMATCH = 1e6


@dataclass(frozen=True)
class BinClusters:
    """What an aligner may look at."""

    masks: Tensor  # (..., freq, cluster, frame)
    shapes: Tensor  # (..., freq, cluster, M^2), packed spatial covariances
    sample_rate: float
    truth: Tensor | None = None  # (..., freq, source, frame), each true image's inner product with the mixture
    energy: Tensor | None = None  # (..., freq, 1, frame), of the points
    present: Tensor | None = None  # (..., cluster); the others only pad a batch

    def assign(self, scores: Tensor) -> Tensor:
        """The best order for scores (..., freq, source, cluster) in which no padding changes places with a source."""
        return best_assignment(scores if self.present is None else scores - self._mismatch)

    @lazy
    def _mismatch(self) -> Tensor:
        assert self.present is not None
        return MISMATCH * (self.present[..., None, :, None] != self.present[..., None, None, :])

    def reach(self, hertz: float) -> int:
        return max(2, round(hertz / self.sample_rate * 2 * (self.masks.shape[-3] - 1)))


def by_envelope(clusters: BinClusters) -> Tensor:
    """The paper's choice (Sawada et al. 2007): match mask envelopes to global centroids, then to nearby bins."""
    envelopes = _envelopes(clusters.masks)
    order = _identity(envelopes)
    for _ in range(GLOBAL_ROUNDS):
        order = clusters.assign(normalize(reorder(envelopes, order).sum(-3, keepdim=True), dim=-1) @ envelopes.mT)
    return _polish(clusters, envelopes, order, None)[0]


def by_envelope_and_direction(clusters: BinClusters) -> Tensor:
    """Two starts, one from envelopes and one from delays, each polished with both cues. The better one is kept.

    Merging bands upwards follows envelopes that drift with frequency. Delays join bands whose envelopes share nothing.
    """
    envelopes, coherence = _envelopes(clusters.masks), _coherence(clusters.shapes)
    if clusters.present is not None:
        coherence = coherence * clusters.present[..., None, :, None]
    pooled = coherence.sum(-2, keepdim=True).movedim(-3, -1).transpose(-3, -2)
    coherence = coherence * polarity(pooled, clusters.sample_rate).movedim(-3, -1)
    (first, first_score), (second, second_score) = together(
        lambda: _polish(clusters, envelopes, _merge_bands(clusters, envelopes), coherence),
        lambda: _polish(clusters, envelopes, _by_delay(clusters, coherence), coherence),
    )
    order = torch.where((first_score >= second_score)[..., None, None], first, second)
    return order if clusters.energy is None else _realign_low_band(clusters, envelopes, order, coherence)


def by_oracle(clusters: BinClusters) -> Tensor:
    """The order with the least squared error against the true images. For diagnosis."""
    assert clusters.truth is not None
    return best_assignment(clusters.truth @ clusters.masks.mT)


ALIGNERS: dict[str, Callable[[BinClusters], Tensor]] = {
    "combined": by_envelope_and_direction,
    "envelope": by_envelope,
    "oracle": by_oracle,
    "none": lambda clusters: _identity(clusters.masks),
}


def _polish(clusters: BinClusters, envelopes: Tensor, order: Tensor, coherence: Tensor | None) -> tuple[Tensor, Tensor]:
    """Reassign every bin against its neighbours, its harmonics and the whole band. Returns the order and its score."""
    bins = torch.arange(envelopes.shape[-3], device=envelopes.device)
    for hertz in REACHES_HZ:
        aligned = reorder(envelopes, order)
        near = normalize(neighbour_sum(aligned, clusters.reach(hertz)), dim=-1)
        target = near + WHOLE_BAND * normalize(aligned.sum(-3, keepdim=True), dim=-1)
        if hertz == REACHES_HZ[-1]:
            target.add_(near.index_select(-3, bins // 2), alpha=HARMONICS)
            target[..., : (len(bins) + 1) // 2, :, :].add_(near[..., ::2, :, :], alpha=HARMONICS)
        scores = (target @ envelopes.mT) / target.norm(dim=-1, keepdim=True).clamp_min(1e-6)
        if coherence is not None:
            delays = best_delays(reorder(coherence, order).movedim(-3, -1), clusters.sample_rate)
            scores += DIRECTION * _agreement(delays, coherence)
        order = clusters.assign(scores)
    return order, scores.take_along_dim(order.unsqueeze(-1), -1).sum((-3, -2, -1))


def _realign_low_band(clusters: BinClusters, envelopes: Tensor, order: Tensor, coherence: Tensor) -> Tensor:
    """Match the lowest bins to what each source does above them.

    Down there, neighbouring bins hold different sources' harmonics in turn, and close microphones hear no direction.
    """
    assert clusters.energy is not None
    low, rate = clusters.reach(harmonics.LOW_HZ), clusters.sample_rate
    if 2 * low > order.shape[-2] or envelopes.shape[-1] < LOW_FRAMES:
        return order
    evidence = harmonics.low_band_scores(clusters.masks, order, clusters.energy, clusters.reach)
    delays = best_delays(reorder(coherence, order).movedim(-3, -1), rate)
    evidence += DIRECTION * _agreement(delays, coherence)[..., :low, :, :]
    evidence += LOW_EARLIER * (order[..., :low, :, None] == _identity(envelopes)[..., :low, None, :])
    envelopes, above, scores = envelopes[..., : 2 * low, :, :], order[..., low:, :], evidence
    for _ in range(LOW_ROUNDS):
        aligned = reorder(envelopes, torch.cat([clusters.assign(scores), above[..., :low, :]], -2))
        near = normalize(neighbour_sum(aligned, clusters.reach(LOW_REACH_HZ)), dim=-1)
        scores = evidence + LOW_NEIGHBOURS * (near @ envelopes.mT)[..., :low, :, :]
    return torch.cat([clusters.assign(scores), above], -2)


def _merge_bands(clusters: BinClusters, envelopes: Tensor) -> Tensor:
    """Align bins in pairs, then pairs of pairs, and so on, each band standing as the sum of its envelopes."""
    order = _identity(envelopes)
    levels = iter(_halvings(envelopes.shape[-3], envelopes))
    while (count := envelopes.shape[-3]) > 1:
        envelopes = pad(envelopes, (0, 0, 0, 0, 0, 1)) if count % 2 else envelopes
        lower, upper = envelopes[..., 0::2, :, :], envelopes[..., 1::2, :, :]
        units = normalize(envelopes, dim=-1)
        turn = clusters.assign(units[..., 0::2, :, :] @ units[..., 1::2, :, :].mT)
        envelopes = lower + reorder(upper, turn)
        is_upper, pair = next(levels)
        order = torch.where(is_upper, order.gather(-1, turn.index_select(-2, pair)), order)
    return order


@constant
def _halvings(bins: int, like: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each round of merging: whether each bin (freq, 1) is in the upper band of its pair, and in which pair."""
    bands = torch.arange(bins, device=like.device) >> torch.arange(bins.bit_length() + 1, device=like.device)[:, None]
    return list(zip((bands % 2 == 1).unsqueeze(-1), bands[1:], strict=False))


def _by_delay(clusters: BinClusters, coherence: Tensor) -> Tensor:
    """Find the delay that most bins share, give it each bin's closest cluster, and repeat with those left."""
    taken, order = torch.zeros_like(coherence.real[..., :1], dtype=torch.bool), []
    if clusters.present is not None:
        taken |= ~clusters.present[..., None, :, None]
    for _ in range(coherence.shape[-2]):
        pooled = coherence.masked_fill(taken, 0).sum(-2, keepdim=True)
        delays = best_delays(pooled.movedim(-3, -1), clusters.sample_rate)
        order.append(_agreement(delays, coherence.sgn()))
        taken = taken.scatter(-2, order[-1].mT.masked_fill(taken, -2).argmax(-2, keepdim=True), True)
    return clusters.assign(torch.cat(order, -2))


def _agreement(delays: Tensor, coherence: Tensor) -> Tensor:
    """How well delays (..., source, pair) explain each cluster's phases: (..., freq, source, cluster)."""
    expected = steering(delays, coherence.shape[-3]).movedim(-1, -3)
    return (expected.conj() @ coherence.mT).real / coherence.shape[-1]


def _coherence(shapes: Tensor) -> Tensor:
    """The phase between the first channel and each other, at the length rho^2: (..., freq, cluster, pair)."""
    channels = packed.order(shapes)
    cross = packed.above_diagonal(shapes)[..., : channels - 1]
    return cross * cross.abs() / (shapes[..., :1] * shapes[..., 1:channels])


def _envelopes(masks: Tensor) -> Tensor:
    """Centred and of unit length, so that a dot product is a correlation. Flat ones stay near zero."""
    return normalize(masks - masks.mean(-1, keepdim=True), dim=-1, eps=1e-3)


def _identity(like: Tensor) -> Tensor:
    return torch.arange(like.shape[-2], device=like.device).expand(like.shape[:-1])
