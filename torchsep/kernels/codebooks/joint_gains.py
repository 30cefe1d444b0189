"""Joint states in which every source has a free gain in every frame (Rapaport 2011, eqs. 2.8, 2.17 and chapter 3).

Given the ratios of the gains, their common scale has a closed form, so one matrix product scores all joint states at
one ratio. Each state keeps its best ratio from a grid, and the leading states are then refined by eq. 3.8.

    power (..., frame, freq)    each model's weights (..., state) and spectra (..., state, freq)
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.blocks import frame_blocks, product_blocks
from torchsep.kernels.codebooks.factorial import joint_log_prior, joint_sum, rows, shares
from torchsep.kernels.planes import add_up

# How far a source may lie under the loudest, by mean power.
LEVELS_DB = (0, -5, -10, -15, -21, -28, -36, -50)
# The costs of eqs. 3.21 and 3.22 have no minimum, so refining keeps each source's mean power within these multiples
# of the loudest one's on the grid.
GAIN_RANGE = (1e-6, 10.0)


class Repulsion(NamedTuple):
    """The prior that favours distant PSDs of two sources: eq. 3.16 or 3.17."""

    distance: Literal["l2", "is"]
    gamma: float

    def reward(self, first: Tensor, second: Tensor) -> Tensor:
        """What the prior adds to the log-likelihood of variances (..., freq)."""
        if self.distance == "l2":
            return self.gamma * (first - second).square().sum(-1)
        ratio = first / second
        return self.gamma * (ratio - ratio.log() - 1).sum(-1)

    def slopes(self, first: Tensor, second: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each source, the positive and negative parts of the reward's slope in its log gain."""
        if self.distance == "l2":
            shared = 2 * self.gamma * (first * second).sum(-1)
            return [(2 * self.gamma * part.square().sum(-1), shared) for part in (first, second)]
        ratio = self.gamma * (first / second).sum(-1)
        bins = torch.full_like(ratio, self.gamma * first.shape[-1])
        return [(ratio, bins), (bins, ratio)]


class Search(NamedTuple):
    """What the search finds in a block of frames."""

    frames: slice
    scores: Tensor  # (..., frame, joint state): log-likelihoods plus any reward, refined for the leaders
    ratios: Tensor  # the same shape: each state's row of the grid
    scales: Tensor  # the same shape: the common scale there
    leaders: Tensor  # (..., frame, leader)
    gains: list[Tensor]  # for each source (..., frame, leader): its mean power, refined


def grid_size(sources: int) -> int:
    return int(len(LEVELS_DB) ** sources - (len(LEVELS_DB) - 1) ** sources)


def refine(
    power: Tensor,
    shapes: Sequence[Tensor],
    gains: Sequence[Tensor],
    iterations: int,
    bin_weights: Tensor | None = None,
    repulsion: Repulsion | None = None,
) -> tuple[list[Tensor], Tensor]:
    """Eq. 3.8 on each source's shapes (..., freq) and gains (...). Returns the new gains and their scores."""
    levels, table = torch.stack(list(gains), -1), torch.stack(torch.broadcast_tensors(*shapes), -2)
    low, high = (bound * levels.amax(-1, keepdim=True) for bound in GAIN_RANGE)
    planes = table.new_empty(*levels.shape[:-1], 2, table.shape[-1])
    expected, observed = planes.unbind(-2)

    def total() -> Tensor:
        torch.mul(levels[..., :1], shapes[0], out=expected)
        for level, shape in zip(levels.split(1, -1)[1:], shapes[1:], strict=True):
            expected.addcmul_(level, shape)
        return expected

    for _ in range(iterations):
        torch.mul(total().reciprocal_(), power, out=observed)
        observed *= expected if bin_weights is None else expected.mul_(bin_weights)
        down, up = (planes @ table.mT).unbind(-2)
        if repulsion:
            pushes = zip(*repulsion.slopes(*(levels.unsqueeze(-1) * table).unbind(-2)), strict=True)
            up, down = (slope + torch.stack(push, -1) / levels for slope, push in zip((up, down), pushes, strict=True))
        levels = (levels * up / down).clamp(low, high)
    cost = torch.div(power, total(), out=observed).add_(expected.mul_(math.pi).log_())
    scores = -(cost if bin_weights is None else cost.mul_(bin_weights)).sum(-1)
    if repulsion:
        scores += repulsion.reward(*(levels.unsqueeze(-1) * table).unbind(-2))
    return list(levels.unbind(-1)), scores


class ScaledStates:
    """The models' joint states, with spectra that are kept at a mean of 1."""

    def __init__(self, weights: Sequence[Tensor], spectra: Sequence[Tensor], repulsion: Repulsion | None = None):
        self.shapes = [table / table.mean(-1, keepdim=True) for table in spectra]
        self.sizes = [table.shape[-2] for table in spectra]
        self.log_prior, self.repulsion = joint_log_prior(weights), repulsion
        self._volumes: list[Tensor] = []  # the sum of -log(variance) at each row, which all blocks share
        levels = itertools.product(LEVELS_DB, repeat=len(spectra))
        self.grid = [[10 ** (level / 10) for level in row] for row in levels if 0 in row]

    def search(self, power: Tensor, bin_weights: Tensor | None, leading: int, iterations: int) -> Iterator[Search]:
        """Find the gains, block by block. `bin_weights` is eq. 3.3's lambda, shaped like the power."""
        leading = min(leading, math.prod(self.sizes))
        for frames in product_blocks(power, math.prod(self.sizes)):
            block = power[..., frames, :]
            weights = None if bin_weights is None else bin_weights[..., frames, :]
            scores, ratios, scales = self._scan(block, weights)
            leaders = (scores + self.log_prior).topk(leading, sorted=False).indices
            gains = self._on_grid(ratios.gather(-1, leaders), scales.gather(-1, leaders))
            for part in frame_blocks(block.shape[-2], 4 * leading * block[..., 0, :].numel(), block):
                refined, score = refine(
                    block[..., part, None, :],
                    self._shapes_of(leaders[..., part, :]),
                    [gain[..., part, :] for gain in gains],
                    iterations,
                    None if weights is None else weights[..., part, None, :],
                    self.repulsion,
                )
                scores[..., part, :].scatter_(-1, leaders[..., part, :], score)
                for gain, values in zip(gains, refined, strict=True):
                    gain[..., part, :] = values
            yield Search(frames, scores, ratios, scales, leaders, gains)

    def leaders_masks(self, found: Search, posterior: Tensor) -> Tensor:
        """The leaders' Wiener masks (..., source, frame, freq), summed with weights (..., frame, leader)."""

        def weighted(leader: int) -> Tensor:
            shapes = self._shapes_of(found.leaders[..., leader, None])
            parts = [
                gain[..., leader, None] * shape[..., 0, :] for gain, shape in zip(found.gains, shapes, strict=True)
            ]
            return torch.stack(parts, -3) * (posterior[..., leader, None] / add_up(parts)).unsqueeze(-3)

        return add_up(map(weighted, range(posterior.shape[-1])))

    def masks(self, found: Search, posterior: Tensor) -> Tensor:
        """Eq. 2.11 over all joint states, under a posterior (..., frame, joint state)."""
        masks = self.leaders_masks(found, posterior.gather(-1, found.leaders))
        others = posterior.scatter(-1, found.leaders, 0.0)
        for row, spectra in enumerate(self._ratios()):
            row_posterior, inverse = others * (found.ratios == row), joint_sum(spectra).reciprocal()
            for source in range(len(spectra)):
                masks[..., source, :, :] += row_posterior @ shares(spectra, inverse, source)
        return masks

    def all_gains(self, found: Search) -> list[Tensor]:
        """Each source's mean power in every joint state, (..., frame, joint state)."""
        pairs = zip(self._on_grid(found.ratios, found.scales), found.gains, strict=True)
        return [coarse.scatter_(-1, found.leaders, refined) for coarse, refined in pairs]

    def _ratios(self) -> Iterator[list[Tensor]]:
        for row in self.grid:
            yield [level * shape for level, shape in zip(row, self.shapes, strict=True)]

    def _on_grid(self, ratios: Tensor, scales: Tensor) -> list[Tensor]:
        columns = torch.tensor(self.grid, dtype=scales.dtype).T.to(scales.device, non_blocking=True)
        return [torch.take(column, ratios.long()) * scales for column in columns.unbind()]

    def _shapes_of(self, joint: Tensor) -> list[Tensor]:
        """Each source's shapes (..., frame, leader, freq) in joint states (..., frame, leader)."""
        shapes = []
        for source, table in enumerate(self.shapes):
            state = joint // math.prod(self.sizes[source + 1 :]) % self.sizes[source]
            shapes.append(rows(table, state.flatten(-2)).unflatten(-2, joint.shape[-2:]))
        return shapes

    def _scan(self, power: Tensor, bin_weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each joint state's best score on the grid, with the row and the common scale that give it."""
        count = torch.full_like(power[..., :1], power.shape[-1]) if bin_weights is None else bin_weights.sum(-1, True)
        weighted = (power if bin_weights is None else power * bin_weights) / count
        best = power.new_full((*power.shape[:-1], math.prod(self.sizes)), -math.inf)
        ratios, scales = torch.zeros_like(best), torch.zeros_like(best)
        for row, spectra in enumerate(self._ratios()):
            inverse = joint_sum(spectra).reciprocal_()
            scale = weighted @ inverse.mT
            score = scale.log().mul_(-count)
            if bin_weights is None and row == len(self._volumes):
                self._volumes.append(inverse.log_().sum(-1).unsqueeze(-2))
            score += self._volumes[row] if bin_weights is None else bin_weights @ inverse.log_().mT
            if self.repulsion:
                reward = self.repulsion.reward(spectra[0].unsqueeze(-2), spectra[1].unsqueeze(-3)).flatten(-2)
                score += reward.unsqueeze(-2) * (scale.square() if self.repulsion.distance == "l2" else 1)
            # Arithmetic on ones and zeros is several times as fast as a masked write.
            torch.maximum(best, score, out=best)
            better = score.eq_(best)
            scales.lerp_(scale, better)
            torch.maximum(ratios, better.mul_(row), out=ratios)
        return best.sub_(count * (1 + math.log(math.pi))), ratios, scales
