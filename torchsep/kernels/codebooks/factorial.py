"""Exact inference over the joint states of several GMMs that add up in one channel.

Ozerov 2007, eqs. 8 and 9 and Algorithm 1; Rapaport 2011, eqs. 2.5 to 2.7. The variance of a joint state does not
depend on the frame, so likelihoods, masks and statistics are each one matrix product.

    power (..., frame, freq)    each model's weights (..., state) and spectra (..., state, freq)
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchsep.kernels.blocks import product_blocks
from torchsep.kernels.planes import add_up
from torchsep.kernels.spectral import markov

# A term of a sparse product costs as much as about this many of a dense one.
SPARSE_COST = 30


class Statistics(NamedTuple):
    """One model's expected natural statistics (Ozerov 2007, eqs. 38 and 39)."""

    counts: Tensor  # (..., state)
    energies: Tensor  # (..., state, freq)


def joint_sum(tables: Sequence[Tensor]) -> Tensor:
    """Every sum of one row from each table (..., state, column), with the first table's state changing slowest."""
    return functools.reduce(lambda first, second: (first.unsqueeze(-2) + second.unsqueeze(-3)).flatten(-3, -2), tables)


def joint_log_prior(weights: Sequence[Tensor]) -> Tensor:
    """(..., 1, joint state)"""
    return joint_sum([weight.log().unsqueeze(-1) for weight in weights]).mT


def by_state(table: Tensor, sizes: Sequence[int], source: int) -> Tensor:
    """View (..., joint state, column) as (..., earlier sources' states, this source's state, later ones', column)."""
    return table.unflatten(-2, (math.prod(sizes[:source]), sizes[source], -1))


def marginal(table: Tensor, sizes: Sequence[int], source: int) -> Tensor:
    """Sum (..., joint state, column) over the other sources' states."""
    return by_state(table, sizes, source).sum((-4, -2))


def shares(spectra: Sequence[Tensor], inverse: Tensor, source: int) -> Tensor:
    """A source's Wiener mask in every joint state, (..., joint state, freq), from the reciprocal of their sums."""
    sizes = [table.shape[-2] for table in spectra]
    return (by_state(inverse, sizes, source) * spectra[source][..., None, :, None, :]).flatten(-4, -2)


def rows(table: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (..., n) of a table (..., row, column) that may lack the batch axes."""
    if table.ndim == 2:
        return table.index_select(0, index.flatten()).unflatten(0, index.shape)
    return table.expand(*index.shape[:-1], -1, -1).gather(-2, index.unsqueeze(-1).expand(*index.shape, table.shape[-1]))


def _product(posterior: Tensor, table: Tensor, over_frames: bool = False) -> Tensor:
    """posterior table, or posterior^T table. Most frames have just a few likely states, and a CPU can skip the rest."""
    if posterior.device.type == "cpu" and posterior.ndim == table.ndim == 2:
        frames, states = (posterior > torch.finfo(posterior.dtype).eps / 100).nonzero().unbind(-1)
        if len(frames) * SPARSE_COST < posterior.numel():
            targets, sources = (states, frames) if over_frames else (frames, states)
            targets, order = targets.sort(stable=True)
            starts = torch.searchsorted(targets, torch.arange(posterior.shape[over_frames]))
            weights = posterior[frames, states][order]
            return embedding_bag(sources[order], table, starts, mode="sum", per_sample_weights=weights)
    return (posterior.mT if over_frames else posterior) @ table


class JointStates:
    """The models' joint states. Log-likelihoods are divided by `temperature`, since bins are far from independent.

    With `transitions` (state, state) for each model, the states follow independent Markov chains.
    """

    def __init__(
        self,
        weights: Sequence[Tensor],
        spectra: Sequence[Tensor],
        temperature: float = 1,
        transitions: Sequence[Tensor] | None = None,
    ) -> None:
        self.spectra, self.temperature, self.transitions = spectra, temperature, transitions
        self.sizes = [table.shape[-2] for table in spectra]
        self.log_prior = joint_log_prior(weights)
        total = joint_sum(spectra)
        self.cost = total.log().sum(-1).unsqueeze(-2) + total.shape[-1] * math.log(math.pi)
        self.inverse = total.reciprocal()

    def posteriors(self, power: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each block of frames: eq. 9 as (..., frame, joint state), and the log-likelihood (...)."""

        def evidence(frames: slice) -> Tensor:
            return (power[..., frames, :] @ self.inverse.mT).add_(self.cost).mul_(-1 / self.temperature)

        blocks = product_blocks(power, math.prod(self.sizes))
        if self.transitions is None:
            results = ((frames, *markov.normalised(evidence(frames).add_(self.log_prior))) for frames in blocks)
            yield from ((frames, posterior, score.sum(-1) * self.temperature) for frames, posterior, score in results)
        else:
            chains = markov.smoothed(evidence, blocks, self.log_prior.exp(), self.transitions)
            yield from ((frames, posterior, score * self.temperature) for frames, posterior, score in chains)

    def masks(self, power: Tensor, hard: bool = False) -> tuple[Tensor, Tensor]:
        """Masks (..., source, frame, freq) by eq. 8, or with `hard` of the likeliest state, and the log-likelihood."""
        masks = power.new_ones(*power.shape[:-2], len(self.sizes), *power.shape[-2:])
        tables = [shares(self.spectra, self.inverse, source) for source in range(len(self.sizes) - 1)]
        scores = []
        for frames, posterior, score in self.posteriors(power):
            scores.append(score)
            for source, table in enumerate(tables):
                mask = rows(table, posterior.argmax(-1)) if hard else _product(posterior, table)
                masks[..., source, frames, :] = mask
                masks[..., -1, frames, :] -= mask
        return masks.clamp_min_(0), add_up(scores)

    def statistics(self, power: Tensor) -> tuple[list[Statistics], Tensor]:
        """Algorithm 1 for every model, and the log-likelihood (...)."""
        observed = power.new_zeros(*power.shape[:-2], *self.inverse.shape[-2:])
        counts, scores = torch.zeros_like(observed[..., :1]), []
        for frames, posterior, score in self.posteriors(power):
            observed += _product(posterior, power[..., frames, :], over_frames=True)
            counts += posterior.sum(-2).unsqueeze(-1)
            scores.append(score)
        observed.mul_(self.inverse).mul_(self.inverse)
        expected, results = counts * self.inverse, []
        for source, spectra in enumerate(self.spectra):
            count, resolved, heard = (marginal(table, self.sizes, source) for table in (counts, expected, observed))
            # Eq. 37: the posterior variance, and the power of the posterior mean.
            energies = spectra * ((count - spectra * resolved).clamp_min(0) + spectra * heard)
            results.append(Statistics(count.squeeze(-1), energies))
        return results, add_up(scores)
