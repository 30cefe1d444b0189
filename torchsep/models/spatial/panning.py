"""Finding each source's gains from a panned mixture alone.

Where one source sounds alone, the local covariance has rank one and points along that source's gains. Every
region votes for its main direction, as sharply as it is pure. The best-supported direction is taken, the votes
that it explains are withdrawn, and the rest vote again, so that a faint source is found beside a dominant one.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels import parallel
from torchsep.kernels.planes import dot, multiply, running_sum
from torchsep.kernels.signal.neighbourhood import local_covariance
from torchsep.kernels.signal.stft import Stft
from torchsep.models.spatial.mixing import left_to_right
from torchsep.runtime.fitting import Fitting

# Window length in ms, and region in (frames, bins): for clicks, for speech and for held notes.
VIEWS = ((32, (1, 9)), (64, (3, 3)), (256, (3, 3)))
VOTES_PER_VIEW, VOTES_PER_ROUND, CANDIDATES, SPARE_DIRECTIONS = 30_000, 4000, 200, 64
# Both are squared sines of angles. No vote is sharper than SHARPEST, about 0.3 degrees. A vote counts for little
# further away than REACH, about 6 degrees.
SHARPEST, REACH = 3e-5, 1e-2
# A direction explains the votes that lie within this many times their own spread, widened to about a degree.
EXPLAINS, NARROWEST = 8.0, 1e-4
# A region's vote grows as this power of its energy: a bass fills few bins, and a hi-hat has little energy.
LOUDNESS_EXPONENT = 0.5
REFINEMENTS = 10
# A direction is supported by the votes within CORE of it. It counts as a source if the votes that no earlier direction
# explains are MIN_SUPPORT of all votes, and MIN_OWN_SHARE of its support.
CORE, MIN_SUPPORT, MIN_OWN_SHARE = 3e-3, 4e-4, 0.15
# Two sources on one note seem to come from between them. So a direction with less than FAINT of the last source's votes
# needs the larger share FAINT_OWN_SHARE.
FAINT, FAINT_OWN_SHARE = 0.1, 0.4


@dataclass(frozen=True, eq=False)
class Votes:
    directions: Tensor  # (..., channel, vote), unit length
    spread: Tensor  # (..., 1, vote), about the share of the region's energy that lies off its direction

    def item(self, index: int) -> "Votes":
        """Those of one item of a batch."""
        if self.spread.ndim == 2:
            return self
        return Votes(*(part.flatten(0, -3)[index] for part in (self.directions, self.spread)))

    def rounds(self, count: int) -> list[tuple[Tensor, Tensor]]:
        """The first `_rounds`, which counting and finding the gains share."""
        done, later = self._search
        done += itertools.islice(later, max(0, count - len(done)))
        return done[:count]

    @parallel.lazy
    def _search(self) -> tuple[list[tuple[Tensor, Tensor]], Iterator[tuple[Tensor, Tensor]]]:
        return [], _rounds(Votes(self.directions, self.spread))

    def offsets(self, directions: Tensor) -> Tensor:
        """The squared sine between each of (..., direction, channel) and each vote: (..., direction, vote)."""
        return _squared_sines(directions @ self.directions)


def gains_from(votes: Votes, sources: int) -> Tensor:
    """Unit gains (..., channel, source, 1), left to right."""
    if votes.spread.ndim == 3 and votes.spread.is_cpu:  # one item's votes stay in the cache
        return torch.stack(
            parallel.spread(lambda item: gains_from(votes.item(item), sources), range(len(votes.spread)))
        )
    gains = _refine(torch.cat([direction for direction, _ in votes.rounds(sources)], -2), votes)
    gains = gains * gains.take_along_dim(gains.abs().argmax(-1, keepdim=True), -1).sign()
    return left_to_right(gains.mT.unsqueeze(-1))


def gains_near(gains: Tensor, votes: Votes) -> Tensor:
    """The peaks of the votes that are nearest to unit gains (..., channel, source, 1), in their order."""
    return _refine(gains.squeeze(-1).mT, votes).mT.unsqueeze(-1)


def count_pans(votes: Votes, most: int, strictness: float = 1) -> Tensor:
    """How many directions (...) have pure votes of their own, as a stronger source's shoulder does not."""
    found, weakest = [], torch.zeros_like(votes.spread[..., 0, 0])
    for direction, unexplained in votes.rounds(most):
        support = (CORE / (CORE + votes.offsets(direction) + votes.spread)).square().squeeze(-2)
        totals = (unexplained * support).mean(-1)
        share = torch.where(totals < FAINT * weakest, FAINT_OWN_SHARE, MIN_OWN_SHARE)
        found.append((totals > strictness * MIN_SUPPORT) & (totals > strictness * share * support.mean(-1)))
        weakest = torch.where(found[-1], totals, weakest)
    return torch.stack(found).sum(0).clamp_min(1)


def _rounds(votes: Votes) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each round's direction (..., 1, channel), and how much of each vote (..., vote) was left for it."""
    spare = _unit(Fitting().uniform(SPARE_DIRECTIONS, votes.directions.shape[-2], like=votes.spread) + 1e-3)
    # Silent regions have no direction, and so no weight.
    unexplained, room = votes.directions.square().sum(-2), torch.ones_like(spare[:, 0])
    while True:
        drawn = _draw(unexplained, VOTES_PER_ROUND).unsqueeze(-2)
        direction = _best_supported(
            Votes(*(field.take_along_dim(drawn, -1) for field in (votes.directions, votes.spread)))
        )
        # With less than one vote left there is no further source: take a direction far from those in use.
        direction = torch.where(
            unexplained.sum(-1)[..., None, None] < 1, spare[room.argmax(-1, keepdim=True)], direction
        )
        yield direction, unexplained
        offsets = votes.offsets(direction)
        unexplained = unexplained * (offsets / (offsets + EXPLAINS * (votes.spread + NARROWEST))).square().squeeze(-2)
        room = room.minimum(1 - (direction @ spare.mT).square().squeeze(-2))


def all_votes(waveform: Tensor, sample_rate: float) -> Votes:
    """For a mixture (..., channel, sample) of level about 1."""
    if waveform.ndim == 3 and waveform.is_cpu:
        each = parallel.spread(lambda item: all_votes(item, sample_rate), waveform)
        return Votes(torch.stack([item.directions for item in each]), torch.stack([item.spread for item in each]))
    views = parallel.spread(lambda view: votes_in(Stft.lasting(view[0], sample_rate).analyse(waveform), view[1]), VIEWS)
    return Votes(torch.cat([view.directions for view in views], -1), torch.cat([view.spread for view in views], -1))


def votes_in(spectrum: Tensor, region: tuple[int, int], noise: Tensor | None = None) -> Votes:
    """The votes of regions drawn in proportion to their purity, and their loudness above any `noise`."""
    covariance = local_covariance(spectrum, region, real=True)
    energy = covariance.diagonal(dim1=-4, dim2=-3).sum(-1)
    covariance /= energy.clamp_min(1e-20)[..., None, None, :, :]
    spread = (((1 - covariance.square().sum((-4, -3))) / 2).clamp_min(0) + SHARPEST).flatten(-2)
    if noise is not None:
        energy = (energy - spectrum.shape[-3] * noise).clamp_min(0)
    drawn = _draw(energy.flatten(-2) ** LOUDNESS_EXPONENT / (spread + REACH), VOTES_PER_VIEW)
    covariance = covariance.flatten(-2).take_along_dim(drawn[..., None, None, :], -1).unsqueeze(-2)
    # Power iteration from the strongest channel; a nearly pure region converges at once.
    strength = covariance.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
    direction = torch.zeros_like(strength).scatter_(-3, strength.max(-3, keepdim=True).indices, 1)
    for _ in range(4):
        direction = multiply(covariance, direction)
    return Votes(
        direction.squeeze(-2) / dot(direction, direction).sqrt().clamp_min(1e-12),
        spread.take_along_dim(drawn, -1).unsqueeze(-2),
    )


def _draw(weights: Tensor, count: int) -> Tensor:
    """Indices (..., count) in proportion to weights (..., item), taken at even steps so that no seed is needed."""
    cumulative = running_sum(weights.double())
    steps = (torch.arange(count, dtype=torch.float64, device=weights.device) + 0.5) / count
    return torch.searchsorted(cumulative, steps * cumulative[..., -1:])


def _best_supported(votes: Votes) -> Tensor:
    """The direction (..., 1, channel) at the highest peak of the votes."""
    candidates = votes.directions[..., :: VOTES_PER_ROUND // CANDIDATES].mT

    def support_of(some: Tensor) -> Tensor:
        return votes.offsets(some).add_(votes.spread).reciprocal_().mul_(REACH).add_(1).log_().sum(-1)

    support = torch.cat(parallel.spread(support_of, parallel.halves(candidates, -2)), -1)
    return _refine(candidates.take_along_dim(support.argmax(-1)[..., None, None], -2), votes)


def _refine(directions: Tensor, votes: Votes) -> Tensor:
    """Climb the support: each direction moves to a weighted mean of the votes nearest to it."""
    for _ in range(REFINEMENTS):
        cosines = directions @ votes.directions
        distance = _squared_sines(cosines).add_(votes.spread)
        pull = cosines.div_(distance.square())
        pull *= distance.le_(distance.amin(-2, keepdim=True).clamp_max_(3 * REACH))
        directions = _unit(directions + pull @ votes.directions.mT)
    return directions


def _squared_sines(cosines: Tensor) -> Tensor:
    return torch.addcmul(cosines.new_ones(()), cosines, cosines, value=-1).clamp_min_(0)


def _unit(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=-1)
