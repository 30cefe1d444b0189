"""A first look at a recording: was it panned or made in a room, and how many sources stand out?"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchsep.audio.stft import StftOptions
from torchsep.kernels.neighbourhood import local_covariance, local_mean
from torchsep.kernels.planes import FLOOR, power
from torchsep.spatial.delays import BAND_HZ, UPSAMPLING, correlate
from torchsep.spatial.panning import Votes, count_pans

MAX_COUNT = 8
# Realness under the first is a room, and over the second a panned mix. Between them, any delayed source means a room.
ROOM_BELOW, PANNED_ABOVE = 0.7, 0.95
NO_DELAY_SECONDS = 15e-6
# Onsets vote for delays: they are heard before the room answers.
ONSET_STFT, ONSET_FRAMES = StftOptions("hann", 32, 0.75), 1500
VOTE_WIDTH_SAMPLES = 0.055
# How far a peak of votes must stand out, with the votes' density and their total both under a square root.
PROMINENCE = 0.07
# A hiss can vote one of its periods off. A peak this many samples from one this much higher is such a side lobe.
SIDE_LOBE_SAMPLES, SIDE_LOBE_RATIO = (2, 3), 4


@dataclass(frozen=True)
class Scene:
    room: bool
    sources: int


def survey(waveform: Tensor, sample_rate: float, votes: Callable[[], Votes]) -> Scene:
    """For (..., channel, sample) of level about 1. A batch counts as a room if any item is, and by its fullest item.

    `votes` gives the waveform's votes for pans, which only a panned mix needs.
    """
    counts = [_count_in_room(item, sample_rate) for item in waveform.reshape(-1, *waveform.shape[-2:])]
    pans = counts if all(counts) else count_pans(votes(), MAX_COUNT).flatten().tolist()
    return Scene(any(counts), max(count or panned for count, panned in zip(counts, pans, strict=True)))


def _count_in_room(waveform: Tensor, sample_rate: float) -> int:
    """0 if it is no room."""
    realness = _realness(waveform[[0, -1]], sample_rate)
    if realness < PANNED_ABOVE:
        pairs = (_delay_peaks(waveform[[0, other]], sample_rate) for other in range(1, len(waveform)))
        delays = max(pairs, key=lambda peaks: np.abs(peaks).sum())  # the widest pair resolves the most
        if realness < ROOM_BELOW or (np.abs(delays) > NO_DELAY_SECONDS).any():
            return min(max(len(delays), 1), MAX_COUNT)
    return 0


def _realness(pair: Tensor, sample_rate: float) -> float:
    """Near 1 if, wherever one source sounds alone, the two channels are in phase or opposite."""
    covariance = local_covariance(StftOptions(length_ms=64).at(sample_rate).analyse(pair), (3, 3), real=False)
    energy = covariance[0, 0].real + covariance[1, 1].real
    covariance /= energy + FLOOR**2
    # Both are small for a pure region, but the second only if its phase difference is 0 or pi.
    spread, real_spread = (
        (1 - power(part).sum((0, 1))).clamp_min(0) / 2 + 1e-2 for part in (covariance, covariance.real)
    )
    weights = energy**0.25 / spread.square()
    return float((weights * spread / real_spread).sum() / weights.sum()) if weights.any() else 1.0


def _delay_peaks(pair: Tensor, sample_rate: float) -> NDArray[np.float64]:
    """The delays in seconds at which the onsets' votes gather."""
    stft = ONSET_STFT.at(sample_rate)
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
    values, lags = correlate((weights * (spectrum[0] * spectrum[1].conj()).sgn())[onsets], band_rate)
    # A frame whose bins all agree on one delay holds one source. If a channel is inverted, they agree on a trough.
    polarities = [
        (strength * (height / strength.clamp_min(FLOOR)).clamp_min(0) ** 3, vote)
        for height, vote in (values.max(-1), values.neg().max(-1))
    ]
    heard, vote = max(polarities, key=lambda polarity: float(polarity[0].sum()))
    say = heard.double().cpu().numpy()
    width = VOTE_WIDTH_SAMPLES * UPSAMPLING
    reach = math.ceil(4 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    curve = np.sqrt(np.convolve(np.bincount(vote.cpu().numpy(), say, len(lags)), bell, "same"))
    peaks = np.array(prominent_peaks(curve, PROMINENCE * np.sqrt(say.sum())), dtype=int)
    apart = np.abs(peaks[:, None] - peaks) / UPSAMPLING
    overshadowed = SIDE_LOBE_RATIO * curve[peaks, None] < curve[peaks]
    side_lobe = (overshadowed & (apart >= SIDE_LOBE_SAMPLES[0]) & (apart <= SIDE_LOBE_SAMPLES[1])).any(1)
    return lags.double().cpu().numpy()[peaks[~side_lobe]] / band_rate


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
