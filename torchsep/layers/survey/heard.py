"""A mixture as a model heard its training audio: at that rate, under that STFT, and at unit power."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsep.kernels.planes import FLOOR, sounding, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.survey.hearing import frequencies
from torchsep.layers.codebooks.band import at_models_rate, masked_images
from torchsep.layers.mixture import Mixture
from torchsep.models.trained import Model
from torchsep.runtime.errors import InputError


def at_unit_level(power: Tensor) -> Tensor:
    """(..., frame, freq) with a mean of 1 over the frames that sound."""
    heard = sounding(power).sum(-1)[..., None, None].clamp_min(1)
    return power / (power.mean(-1, keepdim=True).sum(-2, keepdim=True) / heard).clamp_min(FLOOR**2)


class Perceived(NamedTuple):
    power: Tensor  # (..., frame, freq)
    hertz: Tensor
    images: Callable[[Tensor], Tensor]  # from masks (..., source, frame, freq)

    @staticmethod
    def of(mixture: Mixture, model: Model, stft: Stft) -> "Perceived":
        waveform, back = at_models_rate(mixture, model)
        spectrum = stft.analyse(waveform)
        return Perceived(
            at_unit_level(summed_power(spectrum.unbind(-3))),
            frequencies(stft, model.sample_rate, waveform),
            lambda masks: back(masked_images(waveform, stft, spectrum, masks)),
        )


def check_stems(model: Model, count: int) -> None:
    if len(model.stems) != count:
        raise InputError(f"model {model.name} is damaged: it names {len(model.stems)} stems of {count}; train it again")
