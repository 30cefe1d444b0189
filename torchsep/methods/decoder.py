"""What the layers that separate by sound alone, with trained models, have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels import bin_weights
from torchsep.kernels.planes import add_up
from torchsep.methods.band import SHARPNESS, Band, pick_codebooks, wiener_masks
from torchsep.methods.layer import Histories, Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spectral.codebook import Codebook
from torchsep.spectral.remainder import learn_remainder, split_off_remainder


@dataclass(frozen=True)
class BySound(Layer):
    """A layer that needs no second channel, and works on an STFT of its own."""

    opens = True
    spatial = False
    trained = True
    own_stft = False

    @abstractmethod
    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Histories]:
        """The images (..., source, channel, sample), and log-likelihood histories."""

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        images, histories = self.separate(mixture, estimate, fitting)
        return Outcome(mixture.adopt(images), histories)


@dataclass(frozen=True)
class Decoder(BySound):
    """Explains the mixture with one codebook of each model. A last source without a model is learned first."""

    codebook: int = option(0, low=-1)
    overlap: float | None = option(None, low=0.05, high=0.99)

    @property
    @abstractmethod
    def accepts(self) -> tuple[str, ...]:
        """The kinds of codebook it can use, best first."""

    @abstractmethod
    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> tuple[Tensor, Tensor]:
        """Masks (..., source, frame, freq), and total log-likelihoods (..., iteration)."""

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Histories]:
        band = Band.of(mixture, pick_codebooks(mixture.models, self.accepts, self.codebook, self.kind), self.overlap)
        if mixture.sources == len(band.books):
            masks, history = self.decode(band, band.books, fitting)
        else:
            rough = wiener_masks(split_off_remainder(band.power, band.books, fitting), SHARPNESS)
            rest = learn_remainder(rough[..., -1, :, :].square() * band.power, band.books[0], fitting)
            masks, history = self.decode(band, [*band.books, rest], fitting)
            # A codebook learned from the recording has an edge over the others, which the rough masks temper.
            masks.lerp_(rough, 0.5)
        return band.images(masks), {"": band.per_point(history)}


@dataclass(frozen=True)
class WeightedDecoder(Decoder):
    """A decoder whose cost may weigh the bins (Rapaport 2011, sections 3.2.2 and 4.4)."""

    weighting: Literal["none", "mean", "linear", "learned"] = "none"
    emphasis: float = option(0.25, low=0)
    thresholds: tuple[float, float] = option((0.1, 0.6), low=0, high=1)
    weights: tuple[float, float] = option((0.1, 2.0), low=1e-6)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.thresholds[0] > self.thresholds[1]:
            raise ConfigError(f"thresholds must be [lower, upper], not {list(self.thresholds)}")

    def bin_weights(self, power: Tensor, books: list[Codebook]) -> Tensor | None:
        if self.weighting == "mean":
            return bin_weights.around_mean(power, self.emphasis)
        if self.weighting == "linear":
            return bin_weights.ramp(power, self.thresholds, self.weights)
        if self.weighting == "learned":
            return bin_weights.learned(power, add_up(book.mean_power + book.floor for book in books), self.emphasis)
        return None
