"""Spectral NMF: on noisy estimates (Arberet 2012, sections 2.4 and 5.2), and as sparse dictionaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.fitting import Fitting
from torchsep.kernels import dictionary, nmf
from torchsep.kernels.noisy import standardise


@dataclass(frozen=True)
class Nmf:
    """Activations (..., frame, rank) and bases (..., rank, freq)."""

    activations: Tensor
    bases: Tensor

    def decode(self) -> Tensor:
        """The variances (..., frame, freq): eq. 10."""
        return self.activations @ self.bases


def kl_start(power: Tensor, rank: int, iterations: int, fitting: Fitting, on_magnitude: bool = False) -> Nmf:
    """Factorise power (..., frame, freq) of mean level about 1 under the KL divergence, from a random start.

    `on_magnitude` factorises its square root and squares the factors, which gives quiet parts more say.
    """
    frames, bins = power.shape[-2:]
    target = power.sqrt() if on_magnitude else power
    activations = (fitting.uniform(frames, rank, like=power) + 0.1).expand(*power.shape[:-2], -1, -1)
    bases = (fitting.uniform(rank, bins, like=power) + 0.1).expand(*power.shape[:-2], -1, -1)
    for _ in range(iterations):
        activations, bases = nmf.kl_step(target, activations, bases)
        fitting.tick()
    if on_magnitude:
        activations, bases = nmf.normalise(activations, bases)
        activations, bases = nmf.normalise(activations.square(), bases.square())
        bases = bases * power.sum(-2, keepdim=True) / nmf.product(activations, bases).sum(-2, keepdim=True)
        bases = bases.clamp_min(nmf.MIN_FACTOR)
    return Nmf(*nmf.normalise(activations, bases))


def fit_nmf(
    power: Tensor, noise: Tensor | float, *, rank: int, iterations: int, start_iterations: int, fitting: Fitting
) -> tuple[Nmf, Tensor]:
    """Algorithm 2 from a KL start, on power (..., frame, freq) with error variance `noise`.

    Returns the model and the log-likelihood per point before each iteration, (..., iteration).
    """
    standard = standardise(power, noise)

    def step(model: Nmf) -> tuple[Nmf, Tensor]:
        activations, bases, log_likelihood = nmf.em_step(standard.data, model.activations, model.bases)
        return Nmf(activations, bases), log_likelihood

    model, history = fitting.iterate(step, kl_start(standard.filled(), rank, start_iterations, fitting), iterations)
    return Nmf(model.activations * standard.level, model.bases), standard.per_point(history)


def side_by_side(parts: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
    """Several sources' bases (..., rank, lag, freq) as one dictionary of unit norms, at the longest of their lags."""
    lags = max(part.shape[-2] for part in parts)
    padded = [pad(part, (0, 0, 0, lags - part.shape[-2]), value=nmf.MIN_FACTOR) for part in parts]
    return torch.cat([dictionary.unit_norm(part).expand(*batch, -1, -1, -1) for part in padded], -3)


def by_source(activations: Tensor, bases: Tensor, ranks: Sequence[int]) -> Tensor:
    """What each source's part of a dictionary reconstructs, (..., source, frame, freq)."""
    pairs = zip(activations.split(list(ranks), -1), bases.split(list(ranks), -3), strict=True)
    return torch.stack([dictionary.reconstruct(*pair) for pair in pairs], -3)


def sparsity_for(target: Tensor) -> float:
    """A KL penalty that favours whole spectra over parts. A unit basis has a sum that grows as the root of the bins."""
    return 0.15 * math.sqrt(target.shape[-1])


def encode(target: Tensor, bases: Tensor, iterations: int, sparsity: float = 0) -> Tensor:
    """Rough KL activations (..., frame, rank) of bases (..., rank, lag, freq) of unit norm."""
    activations = dictionary.flat_start(target, bases)
    for _ in range(iterations):
        activations = dictionary.activation_step(target, activations, bases, "kl", sparsity=sparsity)
    return activations


def exemplars(frames: Tensor, target: Tensor) -> Tensor:
    """Frames (..., rank, freq) as first bases of a sparse fit. The target's mean fills gaps, as no product could."""
    return dictionary.unit_norm((frames + 0.1 * target.mean(-2, keepdim=True) + nmf.MIN_FACTOR).unsqueeze(-2))


def learn_bases(target: Tensor, rank: int, iterations: int, sparsity: float, fitting: Fitting) -> Tensor:
    """Sparse KL bases (..., rank, 1, freq) of unit norm for a target (..., frame, freq), from random frames."""
    picks = (fitting.uniform(rank, like=target) * target.shape[-2]).long().clamp_max(target.shape[-2] - 1)
    bases = exemplars(target.index_select(-2, picks), target)
    activations = dictionary.flat_start(target, bases)
    for _ in range(iterations):
        activations = dictionary.activation_step(target, activations, bases, "kl", sparsity=sparsity)
        bases = dictionary.basis_step(bases, *dictionary.basis_slopes(target, activations, bases, "kl"), unit=True)
    return bases
