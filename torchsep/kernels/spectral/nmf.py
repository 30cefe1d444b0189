"""Updates for a non-negative factorisation: activations (..., frame, rank) times bases (..., rank, freq)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import FLOOR, add_up, reuse
from torchsep.kernels.spatial.wiener import Likelihood
from torchsep.kernels.spectral.noisy import NoisyPower, above_rounding

# Keeps multiplicative updates off zero, and products of two factors out of the slow denormal range.
MIN_FACTOR = 1e-12


def product(activations: Tensor, bases: Tensor) -> Tensor:
    """The model's variances (Arberet 2012, eq. 10), (..., frame, freq)."""
    # The floor rides along as one more basis, which spares a pass over the product.
    return pad(activations, (0, 1), value=1) @ pad(bases, (0, 0, 0, 1), value=FLOOR)


@fusable
def normalise(activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    """Give each basis a mean of 1 and move its scale to the activations."""
    scale = bases.mean(-1, keepdim=True)
    return (activations * scale.mT).clamp_min_(MIN_FACTOR), (bases / scale).clamp_min_(MIN_FACTOR)


@fusable
def kl_step(target: Tensor, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    """Lee and Seung's multiplicative updates for the Kullback-Leibler divergence: bases, then activations."""
    ratio = product(activations, bases)
    ratio = torch.div(target, ratio, out=reuse(ratio))
    bases = rescale(bases, activations.mT @ ratio, activations.sum(-2).unsqueeze(-1))
    ratio = product(activations, bases)
    ratio = torch.div(target, ratio, out=reuse(ratio))
    return rescale(activations, ratio @ bases.mT, bases.sum(-1).unsqueeze(-2)), bases


@fusable
def noisy_step(data: NoisyPower, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Algorithm 2 of Arberet 2012. Returns the new factors and the log-likelihood (...) of the old ones.

    With D = HV + noise and G = (P / D - 1) / D, component k has the expected power h v + (h v)^2 G, so both
    updates are matrix products. The activations are divided by the new bases, so the likelihood cannot fall.
    """
    frames, bins = data.power.shape[-2:]
    total = (activations @ bases).add_(data.noise)
    slope = torch.addcdiv(total.new_full((), -1), data.power, total)
    cost = slope.sum((-2, -1))
    slope.div_(total)
    log_likelihood = -cost - torch.log(total, out=reuse(total)).sum((-2, -1)) - frames * bins * (1 + math.log(math.pi))
    new_bases = (bases * above_rounding(1 + bases * (activations.mT @ slope) / frames)).clamp_min_(MIN_FACTOR)
    change = bases / new_bases
    factor = change.mean(-1).unsqueeze(-2) + activations * (slope @ (bases * change).mT) / bins
    return *normalise(activations * above_rounding(factor), new_bases), log_likelihood


@fusable
def multichannel_step(
    blocks: Sequence[tuple[slice, Likelihood, Tensor | None]], activations: Tensor, bases: Tensor, steady: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """One multiplicative update of every source's activations, then bases, on the mixture's likelihood.

    Each block of frames comes with its filter and with optional weights (..., frame, freq) for its points.
    The factors have a source axis. Returns them and the weighted log-likelihood (...) of the old ones. If `steady`,
    the last source's activations stay.
    """
    rows, scores = [], []
    numerator, denominator = torch.zeros_like(bases), torch.zeros_like(bases)
    for frames, wiener, weights in blocks:
        row = activations[..., frames, :]
        slope = wiener.gradient(product(row, bases), True, weights)
        assert slope.log_likelihood is not None
        scores.append(slope.log_likelihood.sum((-2, -1)))
        row = rescale(row, slope.numerator @ bases.mT, slope.denominator @ bases.mT)
        if steady:
            row[..., -1, :, :] = activations[..., -1, frames, :]
        del slope  # its memory is still in the cache, and the next planes can have it
        slope = wiener.gradient(product(row, bases), False, weights)
        numerator += row.mT @ slope.numerator
        denominator += row.mT @ slope.denominator
        rows.append(row)
        del slope
    return *normalise(torch.cat(rows, -2), rescale(bases, numerator, denominator)), add_up(scores)


def rescale(factor: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    """A multiplicative update. It overwrites `numerator`."""
    return (
        numerator.div_(denominator.clamp_min(torch.finfo(denominator.dtype).tiny)).mul_(factor).clamp_min_(MIN_FACTOR)
    )
