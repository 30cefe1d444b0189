"""Finding each source's gains from a panned mixture alone.

Where one source sounds alone, the local covariance has rank one and points along that source's gains. Every
region votes for its main direction, as sharply as it is pure, and the directions that best explain the votes win.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.fitting import Fitting
from torchsep.kernels.neighbourhood import local_covariance
from torchsep.kernels.planes import multiply
from torchsep.spatial.mixing import left_to_right

# Window length, relative to the method's, and region in (frames, bins): for clicks, for speech and for held notes.
VIEWS = ((0.25, (1, 7)), (0.5, (3, 3)), (2.0, (5, 1)))
VOTES_PER_VIEW = 4000
CANDIDATES = 500
SPARE_DIRECTIONS = 64
# Squared sines: no vote is sharper than about 0.3 degrees, and none counts beyond about 6.
SHARPEST, REACH = 3e-5, 1e-2
# A region's vote grows as this power of its energy, so that loud sources do not drown out quiet ones.
LOUDNESS_EXPONENT = 0.25
REFINEMENTS = 10


class Votes(NamedTuple):
    directions: Tensor  # (..., vote, channel), unit length
    spread: Tensor  # (..., vote, 1), the share of the region's energy that lies off its direction


def estimate_panning(waveform: Tensor, stft: Stft, sources: int, fitting: Fitting) -> Tensor:
    """Unit gains (..., channel, source, 1), left to right, for a mixture (..., channel, sample) of level about 1."""
    views = [_votes(stft.scaled(scale).analyse(waveform), region) for scale, region in VIEWS]
    votes = Votes(*(torch.cat(pieces, -2) for pieces in zip(*views, strict=True)))
    spare = _unit(fitting.uniform(SPARE_DIRECTIONS, waveform.shape[-2], like=waveform) + 1e-3)
    gains = _refine(_choose(votes, spare, sources), votes)
    gains = gains * gains.take_along_dim(gains.abs().argmax(-1, keepdim=True), -1).sign()
    return left_to_right(gains.mT.unsqueeze(-1))


def _votes(spectrum: Tensor, region: tuple[int, int]) -> Votes:
    """Draw regions in proportion to their purity and loudness, at even steps so that no seed is needed."""
    covariance = local_covariance(spectrum, region, real=True)
    diagonal = covariance.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
    energy = diagonal.sum(-3, keepdim=True)
    covariance = covariance / energy.clamp_min(1e-20).unsqueeze(-3)
    spread = ((1 - covariance.square().sum((-4, -3))) / 2).clamp_min(0) + SHARPEST
    odds = energy.squeeze(-3) ** LOUDNESS_EXPONENT / (spread + REACH)
    cumulative = odds.flatten(-2).cumsum(-1, dtype=torch.float64)
    steps = (torch.arange(VOTES_PER_VIEW, dtype=torch.float64, device=odds.device) + 0.5) / VOTES_PER_VIEW
    drawn = torch.searchsorted(cumulative, steps * cumulative[..., -1:])
    covariance = covariance.flatten(-2).take_along_dim(drawn[..., None, None, :], -1).unsqueeze(-1)
    # Power iteration from the strongest channel; a nearly pure region converges at once.
    strength = covariance.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
    direction = torch.zeros_like(strength).scatter_(-3, strength.argmax(-3, keepdim=True), 1)
    for _ in range(4):
        direction = multiply(covariance, direction)
    return Votes(_unit(direction.squeeze(-1).mT), spread.flatten(-2).take_along_dim(drawn, -1).unsqueeze(-1))


def _choose(votes: Votes, spare: Tensor, sources: int) -> Tensor:
    """Greedily take the directions (..., source, channel) that add most to the votes' best support."""
    stride = votes.directions.shape[-2] // CANDIDATES
    spare = spare.expand(*votes.directions.shape[:-2], -1, -1)
    candidates = torch.cat([votes.directions[..., ::stride, :], spare], -2)
    support = torch.log1p(REACH / _distance(votes, candidates))
    explained = torch.zeros_like(votes.spread)
    # Once nothing is left to explain, the tie goes to the real direction furthest from those taken.
    room, chosen = candidates.square().sum(-1, keepdim=True).mT, []
    for _ in range(sources):
        best = ((support - explained).clamp_min_(0).sum(-2, keepdim=True) + room).argmax(-1, keepdim=True)
        chosen.append(candidates.take_along_dim(best, -2))
        explained = explained.maximum(support.take_along_dim(best, -1))
        room = room.minimum(1 - (chosen[-1] @ candidates.mT).square())
    return torch.cat(chosen, -2)


def _refine(gains: Tensor, votes: Votes) -> Tensor:
    """Climb the same support: each direction moves to a weighted mean of the votes nearest to it."""
    for _ in range(REFINEMENTS):
        distance = _distance(votes, gains)
        nearest = (distance == distance.amin(-1, keepdim=True)) & (distance < REACH)
        pull = nearest * REACH / (distance * (distance + REACH)) * (votes.directions @ gains.mT)
        gains = _unit(gains + pull.mT @ votes.directions)
    return gains


def _distance(votes: Votes, directions: Tensor) -> Tensor:
    """The squared sine between each vote and each direction, plus the vote's own spread: (..., vote, direction)."""
    return (1 - (votes.directions @ directions.mT).square()).clamp_min(0) + votes.spread


def _unit(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=-1)
