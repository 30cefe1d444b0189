"""Whose a low harmonic is, from the harmonics above it: their spacing is its frequency, or a fraction of it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.signal.stft import fast_length
from torchsep.kernels.spatial.assignment import reorder

# Bins under LOW_HZ are aligned by the harmonics between LOW_HZ and HIGH_HZ. A harmonic is compared with the mean of the
# bins within COMB_HZ of it.
LOW_HZ, HIGH_HZ, COMB_HZ = 600, 3000, 55
# The weights of a source's harmonic comb and of its loudness an octave up. Whether it sounds at all has a weight of 1.
COMB, LOUDNESS = 8, 0.45


def low_band_scores(masks: Tensor, order: Tensor, energy: Tensor, bins: Callable[[float], int]) -> Tensor:
    """How well each low cluster suits each source: (..., low freq, source, cluster).

    `masks` are (..., freq, cluster, frame) and `energy` (..., freq, 1, frame). `order` aligns the bins above LOW_HZ,
    and `bins` turns hertz into bins.
    """
    low, high, width = bins(LOW_HZ), bins(HIGH_HZ), bins(COMB_HZ)
    energy = energy[..., :high, :, :] + FLOOR
    levels = (energy / energy.mean(-1, keepdim=True)).sqrt()
    sources, clusters = reorder(masks[..., low:high, :, :], order[..., low:high, :]), masks[..., :low, :, :]
    above, below = levels[..., low:, :, :], levels[..., :low, :, :]
    weights = clusters * (below / below.sum(-1, keepdim=True))
    # A cluster cannot start where its source is silent, though it may ring on there.
    onsets = (1 - (pad(below[..., :-1], (1, 0)) / below).square()).clamp_min(0)
    compressed = sources * above.sqrt()
    heard = _spacings(compressed, low)
    scores = (heard / (heard.mean(-1, keepdim=True) + FLOOR) + 0.02).log() @ (weights * (onsets + 0.5)).mT
    peaks = _spacings(sources * above, low + width)
    around = local_mean(peaks.movedim(-3, -1), (1, 2 * width + 1)).movedim(-1, -3)
    least = 0.01 * around.mean(-1, keepdim=True) + FLOOR
    scores += COMB * ((peaks + least) / (around + least)).log()[..., :low, :, :] @ weights.mT
    octave = _shapes(_shapes(compressed[..., :low, :, :]).sum(-3, keepdim=True))
    return scores + LOUDNESS * octave @ _shapes(clusters * below.sqrt()).mT


def _spacings(magnitudes: Tensor, lags: int) -> Tensor:
    """The autocorrelation along the frequencies of (..., freq, source, frame)."""
    size = 2 * fast_length((magnitudes.shape[-3] + lags) / 2)
    products = torch.fft.irfft(power(torch.fft.rfft(magnitudes.movedim(-3, -1), size)), size)
    return products[..., :lags].clamp_min(0).movedim(-1, -3)


def _shapes(envelopes: Tensor) -> Tensor:
    return normalize(envelopes - envelopes.mean(-1, keepdim=True), dim=-1, eps=1e-6)
