"""Changing the sample rate."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from torchsep.audio.stft import fast_length

# The FFT's length is a multiple of the ratio's terms. Rounding it to these moves a pitch by under two cents.
MAX_TERM = 1000
# The filter falls to zero over this top share of the band, and rings for fewer samples than the margin.
TRANSITION, MARGIN = 0.04, 1024


def resample(signal: Tensor, old_rate: float, new_rate: float, samples: int | None = None) -> Tensor:
    """(..., sample) at another rate, cut or padded to `samples` if that is given.

    One FFT spans the signal, so nothing aliases: separating a band must not hear what lies above it.
    """
    down = Fraction(min(old_rate, new_rate) / max(old_rate, new_rate)).limit_denominator(MAX_TERM)
    new, old = (down if new_rate < old_rate else 1 / down).as_integer_ratio()
    samples = samples or math.ceil(signal.shape[-1] * new / old)
    if new == old:
        return torch.nn.functional.pad(signal, (0, samples - signal.shape[-1]))
    periods = fast_length(max(signal.shape[-1] / old, samples / new) + MARGIN / min(new, old))
    bins = periods * min(new, old) // 2 + 1
    fall = torch.linspace(1 / TRANSITION, 0, bins, dtype=signal.dtype, device=signal.device).clamp_max(1)
    spectrum = torch.fft.rfft(signal, periods * old)[..., :bins] * ((fall * (math.pi / 2)).sin().square() * (new / old))
    return torch.fft.irfft(spectrum, periods * new)[..., :samples]
