"""What the layers that separate by sound alone, with trained models, have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from torchsep.kernels.codebooks import bin_weights
from torchsep.kernels.planes import add_up
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.codebooks.band import SHARPNESS, Band, pick_codebooks, wiener_masks
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.base import Fitted
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.codebooks.remainder import learn_remainder, split_off_remainder
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_STEPS, MOST_VALUE, option


class Decoding(NamedTuple):
    masks: Tensor  # (..., source, frame, freq)
    history: Tensor  # (..., iteration), total log-likelihoods
    models: tuple[Fitted, ...]  # each source's, as it was used or adapted, with the batch axes

    def learned(self, band: Band) -> Learned:
        return Learned.of(band.per_point(self.history), self.models)


@dataclass(frozen=True)
class SingleChannel(Layer):
    """A layer that needs no second channel, and works on an STFT of its own."""

    needs = Needs(estimate=False, models=True, stft=False)

    @abstractmethod
    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        """The images (..., source, channel, sample), and what was learned."""

    def suits(self, mixture: Mixture) -> bool:
        # Whether an ensemble runs it as an optional member.
        return True

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        images, learned = self.separate(mixture, estimate, fitting)
        return Outcome(mixture.adopt(images), learned)


def check_transitions(hmm: bool, overlap: float | None) -> None:
    if hmm and overlap is not None:
        raise ConfigError("transitions hold for the models' own hop; set overlap=null or hmm=false")


def check_all_modelled(mixture: Mixture, kind: str) -> None:
    if mixture.sources > len(mixture.models):
        raise ConfigError(f"{kind} needs a model of every source; give one more, or use models of the kind auto")


@dataclass(frozen=True)
class Decoder(SingleChannel):
    """Explains the mixture with one codebook of each model. A last source without a model is learned first."""

    learns_rest: ClassVar[bool] = True

    codebook: int = option(0, "Which of a model's suitable codebooks; -1 is the last", low=-1, high=MOST_STEPS)
    overlap: float | None = option(None, "In place of the model's", low=0.05, high=0.99)

    @property
    @abstractmethod
    def accepts(self) -> tuple[str, ...]:
        """The kinds of codebook it can use, best first."""

    @abstractmethod
    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        """Explain the band with one codebook for each source."""

    def suits(self, mixture: Mixture) -> bool:
        held = all(any(book.kind in self.accepts for book in model.codebooks) for model in mixture.models)
        return held and (self.learns_rest or mixture.sources == len(mixture.models))

    def band(self, mixture: Mixture, books: list[Codebook]) -> Band:
        return Band.of(mixture, books, self.overlap)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        band = self.band(mixture, pick_codebooks(mixture.models, self.accepts, self.codebook, self.kind))
        if not self.learns_rest:
            check_all_modelled(mixture, self.kind)
        if mixture.sources == len(band.books):
            decoded = self.decode(band, band.books, fitting)
        else:
            rough = wiener_masks(split_off_remainder(band.power, band.books, fitting), SHARPNESS)
            rest = learn_remainder(rough[..., -1, :, :].square() * band.power, band.books[0], fitting)
            decoded = self.decode(band, [*band.books, rest], fitting)
            # A codebook learned from the recording has an edge over the others, which the rough masks temper.
            decoded.masks.lerp_(rough, 0.5)
        return band.images(decoded.masks), decoded.learned(band)


@dataclass(frozen=True)
class WeightedDecoder(Decoder):
    """A decoder whose cost may weigh the bins (Rapaport 2011, sections 3.2.2 and 4.4)."""

    weighting: Literal["none", "mean", "linear", "learned"] = option(
        "none", "Of the bins: none, mean (the first rule), linear (eq. 3.10), or learned from the training audio"
    )
    emphasis: float = option(0.25, "Gamma for mean, the exponent for learned; neutral at 0", low=0, high=MOST_VALUE)
    thresholds: tuple[float, float] = option(
        (0.1, 0.6), "For linear, as shares of the greatest power; neutral at [0, 0]", low=0, high=1
    )
    weights: tuple[float, float] = option(
        (0.1, 2.0), "For linear, at those thresholds; neutral at [1, 1]", low=1e-06, high=MOST_VALUE
    )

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
