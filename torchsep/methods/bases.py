"""Decoding NMF codebooks (Rapaport 2011, section 2.6)."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels import dictionary
from torchsep.methods.band import Band, wiener_masks
from torchsep.methods.decoder import WeightedDecoder
from torchsep.options import option
from torchsep.spectral.codebook import Codebook, on_scale
from torchsep.spectral.nmf import by_source, side_by_side


@dataclass(frozen=True)
class Bases(WeightedDecoder):
    """Fits activations of all sources' bases under the cost they were trained with, then filters by eq. 2.34.

    Sparsity is that of training unless it is given. The masks are the sources' variances to the power `sharpness`.
    """

    kind = "bases"

    iterations: int = option(30, low=1)
    sparsity: float | None = option(None, low=0)
    continuity: float = option(0.0, low=0)
    sharpness: float = option(1.0, low=0.1, high=2)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("nmf",)

    @property
    def steps(self) -> int:
        return self.iterations

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> tuple[Tensor, Tensor]:
        first, power = books[0], band.floored(books)
        if len(settings := {f"{book.cost} on {book.scale}" for book in books}) > 1:
            raise ConfigError(f"the models do not fit together: {' and '.join(sorted(settings))}; train them alike")
        if self.overlap is not None and any(book.spectra.shape[-2] > 1 for book in books):
            raise ConfigError("convolutive bases hold for the models' own hop; set bases.overlap=null")
        target, weights = on_scale(power, first.scale), self.bin_weights(power, books)
        bases = side_by_side([book.spectra for book in books], power.shape[:-2])
        sparsity = first.sparsity if self.sparsity is None else self.sparsity
        activations = dictionary.flat_start(target, bases)
        for _ in range(self.iterations):
            activations = dictionary.activation_step(
                target,
                activations,
                bases,
                first.cost,
                sparsity=sparsity,
                continuity=self.continuity,
                bin_weights=weights,
            )
            fitting.tick()
        parts = by_source(activations, bases, [book.spectra.shape[-3] for book in books])
        misfit = dictionary.divergence(target, parts.sum(-3), first.cost).sum((-2, -1))
        exponent = self.sharpness * (2 if first.scale == "magnitude" else 1)
        return wiener_masks(parts, exponent), -misfit.unsqueeze(-1)
