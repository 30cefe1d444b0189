"""The delays between two channels at which a recording's onsets arrive."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels import parallel
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.signal.stft import Stft
from torchsep.models.spatial.delays import BAND_HZ, UPSAMPLING, correlate

# Delays are measured at onsets, which arrive before their reflections. The strongest frames each vote for one delay.
ONSET_WINDOW_MS, ONSET_FRAMES = 32, 1500
VOTE_WIDTH_SAMPLES = 0.055
# A peak of votes is a source if it stands out by this share of the square root of all votes.
PROMINENCE = 0.07
# Hiss can vote for a delay that is one period off. So a peak is dropped if, this many samples away, there is one
# that is this many times higher.
SIDE_LOBE_SAMPLES, SIDE_LOBE_RATIO = (2, 3), 4
# An onset with a smaller delay than this is exactly in the centre, which is usual in a studio mix and rare in a room.
EXACT_SECONDS = 6e-6


class Onsets(NamedTuple):
    delays: NDArray[np.float64]  # in seconds, at which their votes gather
    shares: NDArray[np.float64]  # of the votes, at each of those
    centred: float  # the share of votes for no delay
    direct: float  # how far their bins agree on a delay, from 0 to 1


def count_delays(waveform: Tensor, sample_rate: float) -> int:
    """How many stand out in (channel, sample), between the pair that resolves the most. It is at least 1."""
    pairs = parallel.spread(lambda other: onsets_of(waveform[[0, other]], sample_rate), range(1, len(waveform)))
    return max(1, len(max(pairs, key=lambda pair: np.abs(pair.delays).sum()).delays))


def onsets_of(pair: Tensor, sample_rate: float) -> Onsets:
    """For two channels (2, sample) of level about 1."""
    stft = Stft.lasting(ONSET_WINDOW_MS, sample_rate, 0.75, "hann")
    spectrum = stft.analyse(pair)[..., : round(BAND_HZ * stft.length / sample_rate) + 1]
    energy = power(spectrum).sum(0) + FLOOR
    frames, bins = energy.shape
    before = torch.stack([pad(energy, (0, 0, lag, 0))[:frames] for lag in (2, 3, 4)]).amax(0)
    # A point counts once it is twice as strong as just before, if it is audible; higher bins tell delays more finely.
    weights = (
        (1 - 2 * local_mean(before, (1, 3)) / energy).clamp_min(0) * energy / (energy + 1e-3 * energy.mean(0) + 1e-5)
    )
    weights *= torch.linspace(0, 1, bins, device=pair.device).sqrt()
    strength, onsets = weights.sum(-1).topk(min(ONSET_FRAMES, frames))
    band_rate = 2 * (bins - 1) * sample_rate / stft.length

    def peaks_of(chosen: Tensor) -> tuple[Tensor, ...]:
        cross = weights[chosen] * (spectrum[0, chosen] * spectrum[1, chosen].conj()).sgn()
        values, lags = correlate(cross, band_rate)
        return *values.max(-1), *values.neg_().max(-1), lags

    *extremes, all_lags = zip(
        *parallel.spread(peaks_of, onsets.split(128 if pair.is_cpu else len(onsets))), strict=True
    )
    (top, top_at, bottom, bottom_at), lags = map(torch.cat, extremes), all_lags[0]
    # A frame whose bins all agree on one delay holds one source. If a channel is inverted, they agree on a trough.
    polarities = [
        (strength * (height / strength.clamp_min(FLOOR)).clamp_min(0) ** 3, vote)
        for height, vote in ((top, top_at), (bottom, bottom_at))
    ]
    heard, vote = max(polarities, key=lambda polarity: float(polarity[0].sum()))
    support = heard.double().cpu().numpy()
    width = VOTE_WIDTH_SAMPLES * UPSAMPLING
    reach = math.ceil(4 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    curve = np.sqrt(np.convolve(np.bincount(vote.cpu().numpy(), support, len(lags)), bell, "same"))
    peaks = np.array(prominent_peaks(curve, PROMINENCE * np.sqrt(support.sum())), dtype=int)
    gaps = np.abs(peaks[:, None] - peaks) / UPSAMPLING
    overshadowed = SIDE_LOBE_RATIO * curve[peaks, None] < curve[peaks]
    side_lobe = (overshadowed & (gaps >= SIDE_LOBE_SAMPLES[0]) & (gaps <= SIDE_LOBE_SAMPLES[1])).any(1)
    seconds = lags.double().cpu().numpy() / band_rate
    centred = support[np.abs(seconds[vote.cpu().numpy()]) < EXACT_SECONDS].sum() / max(support.sum(), FLOOR)
    peaks = peaks[~side_lobe]
    shares = curve[peaks] ** 2 / max(support.sum(), FLOOR)
    return Onsets(seconds[peaks], shares, centred, support.sum() / max(float(strength.sum()), FLOOR))


def prominent_peaks(curve: NDArray[np.float64], least: float) -> list[int]:
    """The peaks from which the curve falls by `least` on both sides before it gets any higher.

    scipy.signal.find_peaks does this too, but importing it takes longer than most separations.
    """
    peaks = []
    for peak in np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])) + 1:
        sides = (side[np.maximum.accumulate(side) <= curve[peak]] for side in (curve[peak::-1], curve[peak:]))
        if all(side.min() <= curve[peak] - least for side in sides):
            peaks.append(int(peak))
    return peaks
