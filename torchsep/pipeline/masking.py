"""Last resorts that need no model: sharing a sound out as the stems sound, point by point."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.signal.stft import Stft

# Stems are louder than their mixture only where they cancel each other. If their peak is more than this many times the
# mixture's, their positions are wrong.
LOUDEST = 3.0
WINDOW_MS = 64


def shared_out(sound: Tensor, stems: Tensor, rate: float) -> Tensor:
    """A sound (..., channel, sample) as a part for each of the stems (..., source, channel, sample), of level 1."""
    stft = Stft.lasting(WINDOW_MS, rate)
    return stft.synthesise(_masked(stft.analyse(sound), summed_power(stft.analyse(stems).unbind(-3))), sound.shape[-1])


def without_cancellation(stems: Tensor, mixture: Tensor, rate: float) -> Tensor:
    """Stems that are not far louder than their mixture (..., channel, sample), of level 1.

    If they were, the points at which they cancel each other are masked out of the mixture instead.
    """
    lowest, highest = stems.flatten(-3).aminmax(dim=-1)
    too_loud = highest.maximum(-lowest) > LOUDEST * mixture.abs().amax((-2, -1)) + FLOOR
    if too_loud.is_cpu and not too_loud.any():  # asking would make a GPU wait
        return stems
    stft = Stft.lasting(WINDOW_MS, rate)
    spectra, spectrum = stft.analyse(stems), stft.analyse(mixture)
    powers = summed_power(spectra.unbind(-3))
    cancelling = powers.sum(-3) > LOUDEST * summed_power(spectrum.unbind(-3))
    spectra = torch.where(cancelling[..., None, None, :, :], _masked(spectrum, powers), spectra)
    return torch.where(too_loud[..., None, None, None], stft.synthesise(spectra, stems.shape[-1]), stems)


def _masked(spectrum: Tensor, powers: Tensor) -> Tensor:
    powers = powers + FLOOR
    return (powers / powers.sum(-3, keepdim=True)).unsqueeze(-3) * spectrum.unsqueeze(-4)
