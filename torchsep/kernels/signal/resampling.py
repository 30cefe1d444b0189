"""Changing the sample rate."""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import torch
from torch import Tensor

from torchsep.kernels.signal.stft import fast_length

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


def resampled_seconds(stretches: Iterable[Tensor], old_rate: int, new_rate: int) -> Iterator[Tensor]:
    """Consecutive stretches (..., sample) of whole seconds, but for the last, as single seconds at another rate.

    Each stretch is resampled with a second on either side, so that no seam shows.
    """
    before = None
    for stretch, after in itertools.pairwise(itertools.chain(stretches, [None])):
        assert stretch is not None
        seconds, silence = math.ceil(stretch.shape[-1] / old_rate), stretch.new_zeros(*stretch.shape[:-1], old_rate)
        stretch = torch.nn.functional.pad(stretch, (0, seconds * old_rate - stretch.shape[-1]))
        sides = silence if before is None else before, silence if after is None else after
        wide = torch.cat([sides[0][..., -old_rate:], stretch, sides[1][..., :old_rate]], -1)
        yield from resample(wide, old_rate, new_rate, (seconds + 1) * new_rate)[..., new_rate:].split(new_rate, -1)
        before = stretch
