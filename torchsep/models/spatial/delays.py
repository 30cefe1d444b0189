"""Time differences between channels, and the left-to-right order that follows from them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.constants import constant
from torchsep.kernels.signal.stft import correlation
from torchsep.kernels.spatial import packed

# Microphones up to about 1.7 m apart.
MAX_DELAY_SECONDS = 5e-3
UPSAMPLING = 16
# Above this, speech is faint and many files hold only codec or resampling residue, whose phases mislead.
BAND_HZ = 8000
# A channel counts as inverted if the correlations fall this much further than they rise.
INVERTED = 1.1
# In ordering, one channel being 1 dB louder counts as being this much earlier. It matters where delays are equal.
SECONDS_PER_DECIBEL = 5e-6


def correlate(cross: Tensor, sample_rate: float) -> tuple[Tensor, Tensor]:
    """The cross-correlation (..., lag) of cross-spectra X1 conj(X2) (..., freq), and the lags in samples.

    A positive lag means that channel 2 is late. Summing over all bins is what resolves spatial aliasing.
    """
    bins = cross.shape[-1]
    reach = min(round(MAX_DELAY_SECONDS * sample_rate), bins - 2) * UPSAMPLING
    values = correlation(cross, 2 * (bins - 1) * UPSAMPLING, reach)
    return values, _lags(reach, values)


@constant
def _lags(reach: int, like: Tensor) -> Tensor:
    return torch.arange(-reach, reach + 1, dtype=like.dtype, device=like.device) / UPSAMPLING


def best_delays(cross: Tensor, sample_rate: float) -> Tensor:
    """The delay (...) in samples that best fits each cross-spectrum (..., freq); 0 if there is nothing to fit."""
    values, lags = _correlate_band(cross, sample_rate)
    peak, index = values.max(-1)
    return torch.where(peak > 0, lags[index], 0)


def polarity(cross: Tensor, sample_rate: float) -> Tensor:
    """For the sources' cross-spectra (..., source, freq): -1 (..., 1, 1) if one channel is inverted, or else 1."""
    values, _ = _correlate_band(cross, sample_rate)
    peaks, troughs = (side.sum(-1)[..., None, None] for side in (values.amax(-1), -values.amin(-1)))
    return torch.where(troughs > INVERTED * peaks, -1, 1).to(values.dtype)


def _correlate_band(cross: Tensor, sample_rate: float) -> tuple[Tensor, Tensor]:
    bins = cross.shape[-1]
    kept = min(bins, round(BAND_HZ / sample_rate * 2 * (bins - 1)) + 1)
    return correlate(cross if kept == bins else pad(cross[..., :kept], (0, bins - kept)), sample_rate)


def steering(delays: Tensor, bins: int) -> Tensor:
    """The unit cross-spectra (..., freq) of pure delays (...)."""
    length, radians = _unit_phases(bins, delays)
    return torch.polar(length, delays.unsqueeze(-1) * radians)


@constant
def _unit_phases(bins: int, like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_ones(()), torch.linspace(0, math.pi, bins, dtype=like.dtype, device=like.device)


def locate(covariances: Tensor, sample_rate: float) -> tuple[Tensor, Tensor]:
    """Each source's pan and delay (..., source) between the first and last channel, from (..., source, M^2, freq or 1).

    Pan runs from -1, hard left, to 1. The delay is in seconds, and positive for a source that is nearer the right.
    """
    channels = packed.order(covariances, -2)
    left, right = (covariances[..., index, :].mean(-1).sqrt() for index in (0, channels - 1))
    pans = torch.atan2(right, left) * (4 / math.pi) - 1
    if covariances.shape[-1] == 1:
        return pans, torch.zeros_like(pans)
    cross = packed.above_diagonal(covariances, -2)[..., channels - 2, :]
    return pans, best_delays(cross.conj() * polarity(cross, sample_rate), sample_rate) / sample_rate


def order_left_to_right(covariances: Tensor, sample_rate: float) -> Tensor:
    """The sources' indices (..., source), leftmost first."""
    pans, delays = locate(covariances, sample_rate)
    decibels = 20 * torch.tan((pans.clamp(-0.999, 0.999) + 1) * (math.pi / 4)).log10()
    return (delays + SECONDS_PER_DECIBEL * decibels).argsort(dim=-1, stable=True)
