"""Separating at a lower sample rate, and giving the stems the whole band back."""

import importlib
from fractions import Fraction
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.audio.stft import Stft
from torchsep.errors import ConfigError, one_line
from torchsep.kernels.planes import FLOOR, power

# The filter grows with the ratio's terms. Rounding it to these moves a pitch by under two cents.
MAX_TERM = 1000
# What lies above the modelled band is shared out as this top part of the band is, in frames of this length.
GUIDE_BAND, GUIDE_MS = 0.5, 32


def torchaudio() -> ModuleType:
    """Imported on first use: it fails beside another build of torch, which must not break the rest."""
    try:
        return importlib.import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        raise ConfigError(
            f"this needs torchaudio, which does not load ({one_line(error)[:160]}); "
            "install torch and torchaudio together, from the same index"
        ) from None


def resample(signal: Tensor, old_rate: float, new_rate: float) -> Tensor:
    """(..., sample) at another rate."""
    down = Fraction(min(old_rate, new_rate) / max(old_rate, new_rate)).limit_denominator(MAX_TERM)
    ratio = down if new_rate < old_rate else 1 / down
    if ratio == 1:
        return signal
    rows = [
        torchaudio().functional.resample(row, ratio.denominator, ratio.numerator, lowpass_filter_width=16, rolloff=0.98)
        for row in signal.flatten(0, -2).unbind()
    ]
    return torch.stack(rows).unflatten(0, signal.shape[:-1])


def widen(stems: Tensor, stems_rate: float, mixture: Tensor, rate: float) -> Tensor:
    """Stems (..., source, channel, sample) at the rate of their mixture (..., channel, sample), to which they sum."""
    samples = mixture.shape[-1]
    wide = stems.new_empty(*stems.shape[:-1], samples)
    missing = mixture.clone()
    stft, levels = Stft.near(GUIDE_MS * stems_rate / 1000, 0.5, "sine"), []
    for stem, row in zip(stems.unbind(-3), wide.unbind(-3), strict=True):
        raised = resample(stem, stems_rate, rate)
        row.copy_(pad(raised, (0, samples - raised.shape[-1])))
        missing -= row
        levels.append(power(stft.analyse(stem)[..., round(stft.bins * (1 - GUIDE_BAND)) :]).sum((-3, -1)))
    shares = torch.stack(levels, -2) + FLOOR
    shares = (shares / shares.sum(-2, keepdim=True)).flatten(0, -2).unsqueeze(0)
    # Frame n is centred on the stems' sample n * hop.
    span = round((shares.shape[-1] - 1) * stft.hop * rate / stems_rate) + 1
    gains = interpolate(shares, max(span, samples), mode="linear", align_corners=True)[0, :, :samples]
    return wide.addcmul_(gains.unflatten(0, stems.shape[:-2]).unsqueeze(-2), missing.unsqueeze(-3))
