"""Classifying a recording: was it panned or made in a room, and how many sources stand out?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels import parallel
from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, add_up, power
from torchsep.kernels.signal.neighbourhood import local_covariance, local_mean
from torchsep.kernels.signal.stft import Stft
from torchsep.models.spatial.delays import BAND_HZ, UPSAMPLING, correlate
from torchsep.models.spatial.panning import CORE, Votes, count_pans, gains_from

MAX_COUNT = 8
# Realness is how nearly the channels are in phase. Under the first value the recording is of a room, and over the
# second it is a panned mix. Between the two, it is a room if any source reaches one channel later than another.
ROOM_BELOW, PANNED_ABOVE = 0.7, 0.95
# A source with a smaller delay than this counts as having none.
NO_DELAY_SECONDS = 15e-6
# Two microphones are close if one explains all but this share of the other's energy.
CLOSE_SHARE = 0.1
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
# If more than this share of the onsets is exactly in the centre, the channels are not microphones.
MOSTLY_CENTRED = 0.8
# The realness that a cleanly panned mix needs: the first if its centre is empty, the second if all its sound is there.
CLEAN_REALNESS = (0.84, 0.94)
# Such a mix also needs a second direction, which this share of the votes hits to within SHARP. Reverberation would
# scatter those votes.
SECOND_SUPPORT, SHARP = 2e-3, 5e-4
# Directions are given as the sine of their angle from the centre. Under the first a source is in the centre. If all
# are under the second, they may be one wide source in the centre, so the mix needs NARROW_REALNESS to count as clean.
CENTRE_SINE, NARROW_SINE, NARROW_REALNESS = 0.035, 0.28, 0.97


class Onsets(NamedTuple):
    delays: NDArray[np.float64]  # in seconds, at which their votes gather
    centred: float  # the share of votes for no delay
    direct: float  # how far their bins agree on a delay, from 0 to 1


class Pans(NamedTuple):
    realness: float
    centred: float  # the share of the sources' votes that is for the centre
    sharp: bool  # whether a second direction is sharp
    narrow: bool  # whether all directions are in the centre or near it

    @property
    def clean(self) -> bool:
        least = NARROW_REALNESS if self.narrow else np.interp(self.centred, (0, 1), CLEAN_REALNESS)
        return self.sharp and bool(self.realness > least)


class Item(NamedTuple):
    """What the channels of one recording show."""

    room: bool
    sources: int
    onsets: Onsets | None = None  # if some of them are delayed
    pans: Pans | None = None  # if it is no room, and has two or more directions


@dataclass(frozen=True)
class Scene:
    """A batch counts as a room if any item is one, and has as many sources as its fullest item."""

    room: bool
    sources: int  # by direction alone
    items: tuple[Item, ...] = field(default=(), compare=False)
    microphones: bool = field(default=False, compare=False)  # whether the caller said that it is a room

    @property
    def is_panned(self) -> bool:
        return not self.room and any(item.pans and item.pans.clean for item in self.items)


def classify(waveform: Tensor, sample_rate: float, votes: Callable[[], Votes], microphones: bool = False) -> Scene:
    """For (..., channel, sample) of level about 1.

    `votes` gives the waveform's votes for pans, which a room does not need. The channels may be known to be
    `microphones` in one.
    """
    rows = enumerate(waveform.reshape(-1, *waveform.shape[-2:]))
    items = tuple(_classify(row, sample_rate, partial(_votes_of_item, votes, index)) for index, row in rows)
    room = microphones or any(item.room for item in items)
    return Scene(room, max(item.sources for item in items), items, microphones)


def _votes_of_item(votes: Callable[[], Votes], index: int) -> Votes:
    return votes().item(index)


def _classify(waveform: Tensor, sample_rate: float, find_votes: Callable[[], Votes]) -> Item:
    realness = _realness(waveform[[0, -1]], sample_rate)
    close = _are_close_microphones(waveform[[0, -1]], sample_rate)
    if realness < PANNED_ABOVE or close:
        pairs = parallel.spread(lambda other: _onsets(waveform[[0, other]], sample_rate), range(1, len(waveform)))
        onsets = max(pairs, key=lambda pair: np.abs(pair.delays).sum())  # the widest pair resolves the most
        delayed = (np.abs(onsets.delays) > NO_DELAY_SECONDS).any() or (close and onsets.centred < MOSTLY_CENTRED)
        if delayed or realness < ROOM_BELOW:
            return Item(True, min(max(len(onsets.delays), 1), MAX_COUNT), onsets if delayed else None)
    sources = int(count_pans(votes := find_votes(), MAX_COUNT))
    return Item(False, sources, pans=_pans(votes, sources, realness) if sources > 1 else None)


def _pans(votes: Votes, sources: int, realness: float) -> Pans:
    gains = gains_from(votes, sources)[..., 0].mT
    distances = votes.offsets(gains) + votes.spread
    support, sharp = ((core / (core + distances)).square().mean(-1) for core in (CORE, SHARP))
    sines = (1 - gains.abs().sum(-1).square() / gains.shape[-1]).clamp_min(0).sqrt()
    centred = float(support[sines < CENTRE_SINE].sum() / support.sum().clamp_min(FLOOR))
    second = float(sharp.topk(2).values[1]) > SECOND_SUPPORT
    return Pans(realness, centred, second, centred > 0 and bool(sines.max() < NARROW_SINE))


def _are_close_microphones(pair: Tensor, sample_rate: float) -> bool:
    """A centimetre apart, they are nearly in phase. But the little that differs is not, as it is in a panned mix."""
    first, second = pair
    rest = second - first * ((first @ second) / (first @ first).clamp_min(FLOOR))
    share = float((rest @ rest) / (second @ second).clamp_min(FLOOR))
    return 0 < share < CLOSE_SHARE and _realness(torch.stack([second, rest / share**0.5]), sample_rate) < ROOM_BELOW


def _realness(pair: Tensor, sample_rate: float) -> float:
    """Near 1 if, wherever one source sounds alone, the two channels are in phase or opposite."""
    covariance = local_covariance(Stft.lasting(64, sample_rate).analyse(pair), (3, 3), real=False)

    def sums(frames: slice) -> Tensor:
        (left, cross), (_, right) = covariance[..., frames, :]
        energy = left.real + right.real
        # Both are small for a pure region, but the second only if its phase difference is 0 or pi.
        left, right, re, im = (part / (energy + FLOOR**2) for part in (left.real, right.real, cross.real, cross.imag))
        real_spread = (1 - left.square() - right.square()) / 2 - re.square()
        spread, real_spread = (value.clamp_min_(0) + 1e-2 for value in (real_spread - im.square(), real_spread))
        weights = energy.sqrt_().sqrt_() / spread.square()
        return torch.stack([(weights * spread / real_spread).sum(), weights.sum()])

    blocks = frame_blocks(covariance.shape[-2], 16 * covariance.shape[-1], pair)
    real, total = add_up(parallel.spread(sums, blocks)).tolist()
    return real / total if total else 1.0


def _onsets(pair: Tensor, sample_rate: float) -> Onsets:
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
    return Onsets(seconds[peaks[~side_lobe]], centred, support.sum() / max(float(strength.sum()), FLOOR))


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
