"""Sparse bases: under known filters, on the ear's scales, and as regressors (Rapaport 2011, sections 2.2, 2.6)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.survey import hearing, regression
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import Band, wiener_masks
from torchsep.layers.codebooks.bases import BasesLayer
from torchsep.layers.codebooks.decoder import SingleChannel
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.survey.heard import Perceived, check_stems
from torchsep.models.codebooks.codebook import Codebook, on_scale
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.survey import Regression
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option


@dataclass(frozen=True)
class HrtfBasesLayer(BasesLayer):
    """The `bases` layer, with each source's bases under the known filter of its direction (Rapaport 2011, section 2.2).

    So it can tell apart sources that have the same model.
    """

    kind = "hrtf-bases"
    learns_rest = False

    sharpness: float = option(0.5, low=0.1, high=2)
    filters: tuple[tuple[float, ...], ...] | None = option(
        None,
        "For each source, gains in dB at even steps from 0 Hz to half of the models' rate; null is flat",
        low=-120,
        high=120,
    )

    def check(self, sources: int) -> None:
        if self.filters and len(self.filters) != sources:
            raise ConfigError(f"{self.kind}.filters lists {len(self.filters)} for {sources} sources; give one each")

    def band(self, mixture: Mixture, books: list[Codebook]) -> Band:
        if self.filters:
            books = [_filtered(book, gains) for book, gains in zip(books, self.filters, strict=False)]
        return super().band(mixture, books)


def _filtered(book: Codebook, gains_db: tuple[float, ...]) -> Codebook:
    decibels = torch.tensor([[gains_db]], dtype=book.spectra.dtype, device=book.spectra.device)
    gains = 10 ** (interpolate(decibels, book.stft.bins, mode="linear", align_corners=True)[0, 0] / 10)
    gains = gains * book.mean_power.sum() / (gains * book.mean_power).sum()
    return replace(book, spectra=book.spectra * on_scale(gains, book.scale), mean_power=book.mean_power * gains)


@dataclass(frozen=True)
class EarBand(Band):
    """A mixture behind a front end. `power` is the square of its features, and `spectrum` is not used."""

    back: Callable[[Tensor], Tensor]

    def images(self, masks: Tensor) -> Tensor:
        return self.back(masks)


@dataclass(frozen=True)
class NmfMelLayer(BasesLayer):
    """The `bases` layer on the magnitudes of mel bands, with sparse activations (Rapaport 2011, eq. 2.42)."""

    kind = "nmf-mel"
    learns_rest = False
    front_end: ClassVar[hearing.FrontEnd] = hearing.MEL

    sharpness: float = option(0.5, low=0.1, high=2)

    @property
    def accepts(self) -> tuple[str, ...]:
        return (self.kind,)

    def band(self, mixture: Mixture, books: list[Codebook]) -> Band:
        if len(sizes := {book.spectra.shape[-1] for book in books}) > 1:
            raise ConfigError("the models do not fit together: their bands differ; train them with one model.bands")
        stft, bands = books[0].stft if self.overlap is None else books[0].stft.scaled(1, self.overlap), sizes.pop()
        heard = Perceived.of(mixture, mixture.models[0], stft)
        # Each source had unit power in training.
        power = self.front_end.features(len(books) * heard.power, heard.hertz, bands).square()
        books = [book.for_band(bands, power) for book in books]

        def back(masks: Tensor) -> Tensor:
            return heard.images(self.front_end.to_bins(masks, heard.hertz))

        return EarBand(mixture, stft, power, power.new_ones(1, 1), power, books, back)


@dataclass(frozen=True)
class NmfSonesLayer(NmfMelLayer):
    """The `bases` layer on the loudness of what can be heard in each part of a critical band (Rapaport 2011, 2.6)."""

    kind = "nmf-sones"
    front_end = hearing.SONES

    sharpness: float = option(1.0, low=0.1, high=2)


@dataclass(frozen=True)
class NmfRegressionLayer(SingleChannel):
    """Predicts each stem's mel magnitudes from the mixture's sparse activations (Rapaport 2011, section 2.6)."""

    kind = "nmf-regression"
    needs = Needs(estimate=False, trained=("nmf-regression",), stft=False)

    sharpness: float = option(1.0, "Masks are the predicted powers to this power", low=0.1, high=2)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        part = (model := mixture.trained[self.kind]).part(Regression)
        check_stems(model, len(part.weights))
        heard = Perceived.of(mixture, model, part.stft)
        magnitudes = hearing.mel_magnitudes(heard.power, heard.hertz, part.bases.shape[-1])
        regressors = regression.regressors(magnitudes, uploaded(part.bases, magnitudes), part.sparsity, part.reach)
        predicted = regressors.unsqueeze(-3) @ uploaded(part.weights, magnitudes)
        masks = wiener_masks(predicted.clamp_min(FLOOR), 2 * self.sharpness)
        return heard.images(hearing.MEL.to_bins(masks, heard.hertz)), Learned()
