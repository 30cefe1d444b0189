"""Multiplicative NMF updates under three costs, with the extensions of Rapaport 2011, section 2.6.

    target (..., frame, freq)    activations (..., frame, rank)    bases (..., rank, lag, freq)

With more than one lag the model is convolutive (eq. 2.35). Every update multiplies by the negative part of the
cost's gradient, `numerator`, over its positive part, `denominator`.
"""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import add_up
from torchsep.kernels.spectral.nmf import MIN_FACTOR, product, rescale

Cost = Literal["kl", "is", "frobenius"]


def reconstruct(activations: Tensor, bases: Tensor) -> Tensor:
    """Eq. 2.35, (..., frame, freq)."""
    return product(_delayed(activations, bases.shape[-2]), bases.flatten(-3, -2))


def divergence(target: Tensor, model: Tensor, cost: Cost) -> Tensor:
    """Eq. 2.30, 2.51 or half of eq. 2.29, at each point."""
    if cost == "frobenius":
        return (target - model).square() / 2
    ratio = target / model
    return torch.xlogy(target, ratio) - target + model if cost == "kl" else ratio - ratio.log() - 1


@fusable
def activation_step(
    target: Tensor,
    activations: Tensor,
    bases: Tensor,
    cost: Cost,
    *,
    sparsity: Tensor | float = 0,
    continuity: float = 0,
    bin_weights: Tensor | None = None,
) -> Tensor:
    """Lower the divergence, weighted as in eq. 2.44, plus the penalties of eqs. 2.42 and 2.39."""
    slopes = _slopes(target, reconstruct(activations, bases), cost, bin_weights)
    flat, lags = bases.flatten(-3, -2), bases.shape[-2]
    numerator, denominator = (
        _undelayed(flat.sum(-1).unsqueeze(-2).expand(*target.shape[:-1], -1) if part is None else part @ flat.mT, lags)
        for part in slopes
    )
    if continuity:
        smoother, rougher = continuity_slopes(activations)
        numerator, denominator = numerator + continuity * smoother, denominator + continuity * rougher
    return rescale(activations, numerator, denominator + sparsity)


@fusable
def basis_slopes(target: Tensor, activations: Tensor, bases: Tensor, cost: Cost) -> tuple[Tensor, Tensor]:
    """The numerator and denominator of the bases, shaped like them. They add up over separate stretches of audio."""
    delayed = _delayed(activations, bases.shape[-2])
    numerator, denominator = (
        delayed.sum(-2).unsqueeze(-1).expand(*delayed.shape[:-2], -1, bases.shape[-1])
        if part is None
        else delayed.mT @ part
        for part in _slopes(target, product(delayed, bases.flatten(-3, -2)), cost, None)
    )
    return numerator.unflatten(-2, bases.shape[-3:-1]), denominator.unflatten(-2, bases.shape[-3:-1])


@fusable
def dictionary_statistics(
    target: Tensor, activations: Tensor, bases: Tensor, cost: Cost, sparsity: float = 0, continuity: float = 0
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The `basis_slopes` after an `activation_step`, and the new activations."""
    activations = activation_step(target, activations, bases, cost, sparsity=sparsity, continuity=continuity)
    return basis_slopes(target, activations, bases, cost), activations


def basis_step(bases: Tensor, numerator: Tensor, denominator: Tensor, unit: bool) -> Tensor:
    """New bases. With `unit` they have unit norm and keep it (eq. 2.43), so that sparsity cannot be dodged by scale."""
    if not unit:
        return rescale(bases, numerator.clone(), denominator)
    along_numerator, along_denominator = (
        (bases * part).sum((-2, -1), keepdim=True) * bases for part in (numerator, denominator)
    )
    return unit_norm(rescale(bases, numerator + along_denominator, denominator + along_numerator))


def unit_norm(bases: Tensor) -> Tensor:
    return (bases / torch.linalg.vector_norm(bases, dim=(-2, -1), keepdim=True)).clamp_min_(MIN_FACTOR)


def flat_start(target: Tensor, bases: Tensor) -> Tensor:
    """Equal activations that give each frame its level."""
    level = target.sum(-1, keepdim=True) / bases.sum((-3, -2, -1))[..., None, None]
    return level.clamp_min(MIN_FACTOR).expand(*level.shape[:-1], bases.shape[-3]).contiguous()


def continuity_slopes(activations: Tensor) -> tuple[Tensor, Tensor]:
    """The numerator and denominator of eq. 2.39: squared steps between frames, over each activation's mean square."""
    frames = activations.shape[-2]
    level = activations.square().mean(-2, keepdim=True)
    roughness = activations.diff(dim=-2).square().sum(-2, keepdim=True) / level
    # Repeating the end frames adds the same to numerator and denominator, so the ends need no rule of their own.
    padded = torch.cat([activations[..., :1, :], activations, activations[..., -1:, :]], -2)
    neighbours = padded[..., :-2, :] + padded[..., 2:, :]
    return 2 * (neighbours + activations * roughness / frames) / level, 4 * activations / level


def _slopes(target: Tensor, model: Tensor, cost: Cost, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Both parts of the slope at each point of the model, which is overwritten. A denominator of None is all ones."""
    denominator = None
    if cost == "kl":
        numerator = torch.div(target, model, out=model)
    elif cost == "is":
        denominator = model.reciprocal_()
        numerator = (target * denominator).mul_(denominator)
    else:
        numerator, denominator = target, model
    return (
        (numerator, denominator)
        if weights is None
        else (numerator * weights, weights if denominator is None else denominator * weights)
    )


def _delayed(activations: Tensor, lags: int) -> Tensor:
    """(..., frame, rank * lag): the activations of 0, 1, ... frames ago."""
    if lags == 1:
        return activations
    return pad(activations, (0, 0, lags - 1, 0)).unfold(-2, lags, 1).flip(-1).flatten(-2)


def _undelayed(slopes: Tensor, lags: int) -> Tensor:
    """The transpose of `_delayed`."""
    if lags == 1:
        return slopes
    frames = slopes.shape[-2]
    padded = pad(slopes, (0, 0, 0, lags - 1)).unflatten(-1, (-1, lags))
    return add_up(padded[..., lag : lag + frames, :, lag] for lag in range(lags))
