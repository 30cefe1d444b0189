"""The part of a mixture that its codebooks describe, at their level, and the way back from masks to waveforms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, add_up, power, sounding
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.layers.mixture import Mixture
from torchsep.models import Dictionary, Fitted
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.gmm import StateModel
from torchsep.models.trained import Model
from torchsep.runtime.errors import ConfigError, InputError

# Masks from NMF magnitudes use this exponent: between the ratio of magnitudes and the Wiener filter.
SHARPNESS = 1.5


def pick_codebooks(models: Sequence[Model], kinds: Sequence[str], index: int, user: str) -> list[Codebook]:
    """Each model's codebook with this index among those of these kinds, in that order. They must share an STFT."""
    books = []
    for model in models:
        fitting = [book for kind in kinds for book in model.codebooks if book.kind == kind]
        if not fitting:
            held = " and ".join(part.kind for part in model.parts)
            raise ConfigError(
                f"the {user} layer needs {' or '.join(kinds)} codebooks, but model {model.name} holds {held}; "
                f"train it with model={kinds[0]}, or use method=auto"
            )
        if index >= len(fitting):
            raise ConfigError(f"model {model.name} has no codebook {index} for the {user} layer; count from 0")
        books.append(fitting[index])
    for model, book in zip(models, books, strict=True):
        if book.stft != books[0].stft:
            raise ConfigError(
                f"models {models[0].name} and {model.name} do not fit together: their STFTs are "
                f"{_describe(books[0].stft)} and {_describe(book.stft)}; train them with the same settings"
            )
    return books


def _describe(stft: Stft) -> str:
    return f"a {stft.length}-sample {stft.window} window every {stft.hop}"


@dataclass(frozen=True)
class Band:
    """A mixture under its models' STFT. All channels share the masks, so their polarities do not matter."""

    mixture: Mixture
    stft: Stft
    spectrum: Tensor  # (..., channel, frame, freq), without any DC offset
    level: Tensor  # (..., 1, 1), by which power is divided
    power: Tensor  # (..., frame, freq of the band), as if each source were as loud as in training
    books: list[Codebook]

    @staticmethod
    def of(mixture: Mixture, books: Sequence[Codebook], overlap: float | None = None) -> "Band":
        stft = books[0].stft.stretched(mixture.sample_rate / mixture.models[0].sample_rate)
        if overlap is not None:
            stft = Stft(stft.length, max(1, round(stft.length * (1 - overlap))), stft.window)
        if mixture.waveform.shape[-1] < stft.length:
            raise InputError(
                f"the audio is too short to separate: it is under the models' window, {_ms(stft, mixture)}"
            )
        bins = min(stft.bins, books[0].stft.bins)
        books = [book.for_band(bins, mixture.waveform) for book in books]
        spectrum = stft.analyse(mixture.waveform - mixture.waveform.mean(-1, keepdim=True))
        energy = add_up(power(channel[..., :bins]) for channel in spectrum.unbind(-3))
        return Band(mixture, stft, spectrum, *levelled(energy, books, mixture.sources), books)

    def floored(self, books: Sequence[Codebook]) -> Tensor:
        """The power over the floors that these codebooks were trained with."""
        return self.power + max(sum(book.floor for book in books), FLOOR)

    def power_of(self, images: Tensor) -> Tensor:
        """Waveforms (..., source, channel, sample) in the units of `power`, (..., source, frame, freq)."""
        rows = [
            power(self.stft.analyse(image - image.mean(-1, keepdim=True))[..., : self.power.shape[-1]]).sum(-3)
            for image in images.unbind(-3)
        ]
        return torch.stack(rows, -3).div_(self.level.unsqueeze(-1))

    def images(self, masks: Tensor) -> Tensor:
        """Waveforms (..., source, channel, sample) under masks (..., source, frame, freq of the band)."""
        return masked_images(self.mixture.waveform, self.stft, self.spectrum, masks)

    def for_each_item(self, model: Fitted) -> Fitted:
        """A source's model with the batch axes, which one that all items share lacks."""
        batch = self.power.shape[:-2]
        if isinstance(model, Dictionary):
            return replace(model, bases=model.bases.expand(*batch, -1, -1, -1))
        assert isinstance(model, StateModel)
        tables = {
            name: x.expand(*batch, -1, -1)
            for name in ("spectra", "lsf")
            if (x := getattr(model, name, None)) is not None
        }
        return replace(model, weights=model.weights.expand(*batch, -1), **tables)

    def per_point(self, totals: Tensor) -> Tensor:
        return totals / (self.power.shape[-2] * self.power.shape[-1])


def levelled(energy: Tensor, books: Sequence[Codebook], sources: int) -> tuple[Tensor, Tensor]:
    """A `Band`'s level and power. It overwrites the energy (..., frame, freq)."""
    heard = sounding(energy).sum(-1)[..., None, None].clamp_min(1)
    expected = add_up(book.mean_power.mean() for book in books) * sources / len(books)
    level = (energy.sum((-2, -1), keepdim=True) / (heard * energy.shape[-1]) / expected).clamp_min(FLOOR**2)
    return level, energy.div_(level)


def at_models_rate(mixture: Mixture, model: Model) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The waveform at a model's rate without its offset, and the way back for images, which then sum to it."""
    waveform, rates = mixture.waveform, (mixture.sample_rate, model.sample_rate)

    def back(images: Tensor) -> Tensor:
        images = resample(images, rates[1], rates[0], waveform.shape[-1])
        return images + (waveform - images.sum(-3)).unsqueeze(-3) / images.shape[-3]

    return resample(waveform - waveform.mean(-1, keepdim=True), *rates), back


def masked_images(waveform: Tensor, stft: Stft, spectrum: Tensor, masks: Tensor) -> Tensor:
    """Mask the `spectrum` of a waveform without its offset, which all share. The last source is what is left."""
    images = waveform.new_empty(*waveform.shape[:-2], masks.shape[-3], *waveform.shape[-2:])
    for mask, image in zip(masks.unbind(-3)[:-1], images.unbind(-3), strict=False):
        if missing := stft.bins - mask.shape[-1]:  # bins above the band follow its top octave
            above = mask[..., mask.shape[-1] // 2 :].mean(-1, keepdim=True)
            mask = torch.cat([mask, above.expand(*mask.shape[:-1], missing)], -1)
        for channel, row in zip(spectrum.unbind(-3), image.unbind(-2), strict=True):
            row.copy_(stft.synthesise(channel * mask, waveform.shape[-1]))
    images[..., :-1, :, :] += waveform.mean(-1, keepdim=True).unsqueeze(-3) / masks.shape[-3]
    torch.sub(waveform, add_up(images.unbind(-3)[:-1]), out=images[..., -1, :, :])
    return images


def _ms(stft: Stft, mixture: Mixture) -> str:
    return f"{1000 * stft.length / mixture.sample_rate:.0f} ms"


def wiener_masks(variances: Tensor, exponent: float = 1) -> Tensor:
    """Each source's share of variances (..., source, frame, freq) raised to an exponent. It overwrites them."""
    variances += FLOOR**2
    if exponent != 1:
        variances.div_(variances.amax(-3, keepdim=True)).clamp_min_(FLOOR).pow_(exponent)
    return variances.div_(variances.sum(-3, keepdim=True))
