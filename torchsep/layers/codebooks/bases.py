"""Decoding NMF codebooks (Rapaport 2011, section 2.6)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.codebooks import bin_weights, dictionary
from torchsep.layers.codebooks.band import Band, wiener_masks
from torchsep.layers.codebooks.decoder import Decoding, WeightedDecoder
from torchsep.models.codebooks.codebook import Codebook, on_scale
from torchsep.models.dictionary import Dictionary, by_source, concatenate_bases
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option


@dataclass(frozen=True)
class BasesLayer(WeightedDecoder):
    """Fits activations of all sources' NMF bases under their training cost, then filters (Rapaport 2011, eq. 2.34)."""

    kind = "bases"

    iterations: int = count_option(30, "Updates of the activations")
    sparsity: float | None = option(None, "The penalty on their sum; null is that of training", low=0, high=MOST_VALUE)
    continuity: float = option(0.0, "The penalty on their roughness in time", low=0, high=MOST_VALUE)
    sharpness: float = option(1.0, "Masks are the variances to this power", low=0.1, high=2)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("nmf",)

    @property
    def steps(self) -> int:
        return self.iterations

    def point_weights(self, band: Band, power: Tensor, books: list[Codebook]) -> Tensor | None:
        return self.bin_weights(power, books)

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        first, power = books[0], band.floored(books)
        if len(settings := {f"{book.cost} on {book.scale}" for book in books}) > 1:
            raise ConfigError(f"the models do not fit together: {' and '.join(sorted(settings))}; train them alike")
        if self.overlap is not None and any(book.spectra.shape[-2] > 1 for book in books):
            raise ConfigError("convolutive bases hold for the models' own hop; set bases.overlap=null")
        target, weights = on_scale(power, first.scale), self.point_weights(band, power, books)
        bases = concatenate_bases([book.spectra for book in books], power.shape[:-2])
        sparsity = first.sparsity if self.sparsity is None else self.sparsity
        model, activations = (
            Dictionary(bases, first.cost, sparsity, self.continuity),
            dictionary.flat_start(target, bases),
        )
        for _ in range(self.iterations):
            activations = model.activation_step(target, activations, weights)
            fitting.tick()
        parts = by_source(activations, bases, [book.spectra.shape[-3] for book in books])
        misfit = dictionary.divergence(target, parts.sum(-3), first.cost).sum((-2, -1))
        exponent = self.sharpness * (2 if first.scale == "magnitude" else 1)
        models = tuple(band.for_each_item(book.model) for book in books)
        return Decoding(wiener_masks(parts, exponent), -misfit.unsqueeze(-1), models)


@dataclass(frozen=True)
class NmfLoudnessLayer(BasesLayer):
    """The `bases` layer with each critical band of each frame weighted by its loudness (Rapaport 2011, eq. 2.44)."""

    kind = "nmf-loudness"

    sharpness: float = option(0.5, low=0.1, high=2)
    compression: float = option(0.23, "Loudness grows as the power to this exponent", low=0.05, high=1)

    def point_weights(self, band: Band, power: Tensor, books: list[Codebook]) -> Tensor:
        first = books[0]
        if first.cost == "is":
            raise ConfigError(f"the Itakura-Saito cost ignores the weights of {self.kind}; train with model.cost=kl")
        hertz = torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
        hertz = hertz * (band.mixture.sample_rate / band.stft.length)
        weights = bin_weights.loudness(power, on_scale(power, first.scale), hertz, self.compression)
        weights = weights.square() if first.cost == "frobenius" else weights
        return weights if (more := self.bin_weights(power, books)) is None else weights * more
