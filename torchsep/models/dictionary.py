"""NMF as a codebook: sparse and convolutive, under three costs (Rapaport 2011, section 2.6)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.codebooks.dictionary import Cost
from torchsep.kernels.spectral import nmf
from torchsep.kernels.spectral.noisy import standardise
from torchsep.models import checks
from torchsep.models.base import Fitted, fit_context
from torchsep.models.checks import Array
from torchsep.runtime.errors import ConfigError, unknown_name
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary(Fitted):
    """The bases that `train(..., "nmf")` learns. It has a cost and no likelihood, so `history` is minus the divergence.

    Attributes:
        bases: (..., rank, lag, freq), of unit norm. With several lags the model is convolutive (eq. 2.35).
        cost: "kl", "is" or "frobenius".
        sparsity: The weight of the activations' sum (eq. 2.42), for a target whose mean is 1.
        continuity: The weight of their roughness in time (eq. 2.39).
    """

    bases: Tensor
    cost: Cost = "kl"
    sparsity: float = 0.0
    continuity: float = 0.0

    def __post_init__(self) -> None:
        if self.cost not in get_args(Cost):
            raise unknown_name("cost", self.cost, get_args(Cost))
        if not (self.sparsity >= 0 and self.continuity >= 0):
            raise ConfigError(f"sparsity and continuity must be at least 0, not {self.sparsity} and {self.continuity}")

    @classmethod
    def fit(
        cls,
        target: Array,
        rank: int = 16,
        *,
        lags: int = 1,
        cost: Cost = "kl",
        sparsity: float = 0.0,
        continuity: float = 0.0,
        iterations: int = 60,
        init: "Dictionary | None" = None,
        seed: int = 0,
    ) -> Self:
        """Multiplicative updates on clean powers or magnitudes (..., frame, freq). `init` brings its own settings."""
        checks.check_counts(rank=rank, lags=lags, iterations=iterations)
        with fit_context(seed) as run:
            data = standardise(*checks.as_power(target, 0.0)).filled()
            if init is None:
                model = cls(first_bases(data, rank, lags, sparsity > 0, run), cost, sparsity, continuity)
            else:
                start = checks.check_init(init, Dictionary)._for(data)
                model = cls(start.bases, start.cost, start.sparsity, start.continuity)
            activations, history = dictionary.flat_start(data, model.bases), []
            for _ in range(iterations):
                misfit = dictionary.divergence(data, dictionary.reconstruct(activations, model.bases), model.cost)
                history.append(-misfit.mean((-2, -1)))
                slopes, activations = model.statistics(data, activations)
                model = model.updated(*slopes)
            return replace(model, bases=dictionary.unit_norm(model.bases), history=torch.stack(history, -1))

    def encode(self, target: Array, iterations: int = 30) -> Tensor:
        """The activations (..., frame, rank) with which these bases explain a target."""
        checks.check_counts(iterations=iterations)
        with fit_context(0):
            standard = standardise(*checks.as_power(target, 0.0))
            model = self._for(data := standard.filled())
            activations = dictionary.flat_start(data, model.bases)
            for _ in range(iterations):
                activations = model.activation_step(data, activations)
            return activations * standard.level

    def reconstruct(self, activations: Array) -> Tensor:
        """(..., frame, freq), from activations (..., frame, rank)."""
        activations = checks.as_real(activations, "activations", "frame, rank")
        checks.check_size("the model", self.bases.shape[-3], activations.shape[-1], "components")
        level = activations.detach().mean((-2, -1), keepdim=True).clamp_min(torch.finfo(activations.dtype).tiny)
        return dictionary.reconstruct(activations / level, self.like(activations).bases) * level

    def activation_step(self, target: Tensor, activations: Tensor, bin_weights: Tensor | None = None) -> Tensor:
        """One update of the activations, for a target of level about 1 whose points may have weights."""
        return dictionary.activation_step(
            target,
            activations,
            self.bases,
            self.cost,
            sparsity=self.sparsity,
            continuity=self.continuity,
            bin_weights=bin_weights,
        )

    def statistics(self, target: Tensor, activations: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The two parts of the bases' gradient, which add up over a corpus, and the activations after one update."""
        return dictionary.dictionary_statistics(
            target, activations, self.bases, self.cost, self.sparsity, self.continuity
        )

    def updated(self, numerator: Tensor, denominator: Tensor) -> Self:
        """After one update of the bases from such sums."""
        return replace(self, bases=dictionary.basis_step(self.bases, numerator, denominator, self.sparsity > 0))

    def _for(self, target: Tensor) -> Self:
        checks.check_size("the model", self.bases.shape[-1], target.shape[-1], "bins")
        checks.common_shape(model=self.bases.shape[:-3], target=target.shape[:-2])
        return self.like(target)


def first_bases(target: Tensor, rank: int, lags: int, sparse: bool, fitting: Fitting) -> Tensor:
    """Random bases of unit norm for a target (..., frame, freq)."""
    bases = 0.1 + fitting.uniform(rank, lags, target.shape[-1], like=target)
    if sparse:  # from noise, most bases of a sparse fit never come into use
        frames = target.index_select(-2, torch.arange(rank, device=target.device) % target.shape[-2])
        bases = exemplars(frames, target) * (4 + bases)
    return dictionary.unit_norm(bases)


def concatenate_bases(parts: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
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
    model = Dictionary(exemplars(target.index_select(-2, picks), target), "kl", sparsity)
    activations = dictionary.flat_start(target, model.bases)
    for _ in range(iterations):
        slopes, activations = model.statistics(target, activations)
        model = replace(model, bases=dictionary.basis_step(model.bases, *slopes, unit=True))
    return model.bases
