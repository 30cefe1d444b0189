"""Separating at a lower sample rate, and giving the stems the whole band back."""

import importlib
import math
from fractions import Fraction
from types import ModuleType

import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.errors import ConfigError, one_line
from torchsep.kernels.planes import FLOOR, add_up, power

# The filter grows with the ratio's terms. Rounding it to these moves a pitch by under two cents.
MAX_TERM = 1000
# What lies above the modelled band is shared out as this top part of the band is, in frames of this length.
GUIDE_BAND, GUIDE_MS = 0.5, 32
ZERO_CROSSINGS, BLOCK_SAMPLES = 16, 1 << 19


def torchaudio() -> ModuleType:
    """Imported on first use: it fails beside another build of torch, which must not break the rest."""
    try:
        return importlib.import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        raise ConfigError(
            f"this needs torchaudio, which does not load ({one_line(error)[:160]}); "
            "install torch and torchaudio together, from the same index"
        ) from None


def resample(signal: Tensor, old_rate: float, new_rate: float, samples: int | None = None) -> Tensor:
    """(..., sample) at another rate, cut or padded to `samples` if that is given."""
    down = Fraction(min(old_rate, new_rate) / max(old_rate, new_rate)).limit_denominator(MAX_TERM)
    new, old = (down if new_rate < old_rate else 1 / down).as_integer_ratio()
    result = signal.new_zeros(*signal.shape[:-1], samples or math.ceil(signal.shape[-1] * new / old))
    # Whole periods of the ratio at a time, since the convolution takes many times its input's memory.
    periods, margin = BLOCK_SAMPLES // max(new, old), math.ceil(2 * ZERO_CROSSINGS / min(new, old))
    for first in range(0, math.ceil(signal.shape[-1] / old), periods):
        lead = min(first, margin)
        block = signal[..., (first - lead) * old : (first + periods + margin) * old].contiguous()
        block = torchaudio().functional.resample(block, old, new, lowpass_filter_width=ZERO_CROSSINGS, rolloff=0.98)
        place = result[..., first * new : (first + periods) * new]
        block = block[..., lead * new : lead * new + place.shape[-1]]
        place[..., : block.shape[-1]] = block
    return result


def widen(stems: Tensor, stems_rate: float, mixture: Tensor, rate: float) -> Tensor:
    """Stems (..., source, channel, sample) at the rate of their mixture (..., channel, sample), to which they sum."""
    samples, stft = mixture.shape[-1], Stft.near(GUIDE_MS * stems_rate / 1000, 0.5, "sine")
    top = round(stft.bins * (1 - GUIDE_BAND))
    levels = [
        add_up(power(stft.analyse(row)[..., top:]).sum(-1) for row in stem.unbind(-2)) for stem in stems.unbind(-3)
    ]
    shares = torch.stack(levels, -2) + FLOOR
    shares /= shares.sum(-2, keepdim=True)
    wide = resample(stems, stems_rate, rate, samples)
    for start in range(0, samples, BLOCK_SAMPLES):
        block = wide[..., start : start + BLOCK_SAMPLES]
        # Frame n is centred on the stems' sample n * hop.
        times = torch.arange(start, start + block.shape[-1], dtype=torch.float64, device=wide.device)
        position = (times * (stems_rate / rate / stft.hop)).clamp_max(shares.shape[-1] - 1)
        before, after = (shares.index_select(-1, edge.long()) for edge in (position.floor(), position.ceil()))
        gains = before.lerp(after, position.frac().to(wide))
        block.addcmul_(gains.unsqueeze(-2), (mixture[..., start : start + BLOCK_SAMPLES] - block.sum(-3)).unsqueeze(-3))
    return wide
