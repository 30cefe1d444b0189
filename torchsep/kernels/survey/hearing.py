"""Spectra as the ear has them: on mel bands, or as loudness (Rapaport 2011, section 2.6).

power (..., frame, freq)    hertz (freq,)    filters (band, freq)
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.bark import bark, ear_response
from torchsep.kernels.signal.stft import Stft

# For audio at unit power: the threshold of hearing, and how far under a sound the one that it masks must lie.
HEARING, MASKING = 1e-3, 0.01
COMPRESSION = 0.23


def frequencies(stft: Stft, sample_rate: float, like: Tensor) -> Tensor:
    return torch.arange(stft.bins, dtype=like.dtype, device=like.device) * (sample_rate / stft.length)


def mel(hertz: Tensor) -> Tensor:
    return 1127 * (hertz / 700).log1p()


def triangles(places: Tensor, bands: int) -> Tensor:
    """Filters that are evenly spaced on a scale on which the bins lie at `places` (freq,). They sum to 1 in each."""
    centres = torch.arange(bands, dtype=places.dtype, device=places.device).unsqueeze(-1)
    return (1 - (places * ((bands - 1) / places[-1:]) - centres).abs()).clamp_min(0)


def mel_magnitudes(power: Tensor, hertz: Tensor, bands: int) -> Tensor:
    """The mean magnitude (..., frame, band) in each mel band."""
    filters = triangles(mel(hertz), bands)
    return power.sqrt() @ (filters / filters.sum(-1, keepdim=True).clamp_min(FLOOR)).mT


def sones(power: Tensor, hertz: Tensor, bands: int) -> Tensor:
    """The specific loudness (..., frame, band) of what is neither too soft to hear nor masked by its neighbours.

    For a band's power e after the ear and its threshold t, that is max(e, t)^0.23 - t^0.23. Masking spreads over the
    Bark scale as in Schroeder, Atal and Hall 1979.
    """
    places = bark(hertz)
    heard = (power * ear_response(hertz)) @ triangles(places, bands).mT
    centres = torch.arange(bands, dtype=hertz.dtype, device=hertz.device) * (places[-1:] / (bands - 1))
    above = centres - centres.unsqueeze(-1) + 0.474
    spread = 10 ** ((15.81 + 7.5 * above - 17.5 * (1 + above.square()).sqrt()) / 10)
    threshold = MASKING * heard @ (spread / spread.sum(-2, keepdim=True)) + HEARING
    return heard.maximum(threshold) ** COMPRESSION - threshold**COMPRESSION


class FrontEnd(NamedTuple):
    scale: Callable[[Tensor], Tensor]  # on which its bands are evenly spaced
    features: Callable[[Tensor, Tensor, int], Tensor]

    def to_bins(self, masks: Tensor, hertz: Tensor) -> Tensor:
        """Masks (..., band) as (..., freq), interpolated."""
        return masks @ triangles(self.scale(hertz), masks.shape[-1])


MEL, SONES = FrontEnd(mel, mel_magnitudes), FrontEnd(bark, sones)
