"""Classifying a recording: was it panned, produced or made in a room, and how many sources stand out?"""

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
# Realness under the first is a room, and over the second a panned mix. Between them, any delayed source means a room.
ROOM_BELOW, PANNED_ABOVE = 0.7, 0.95
NO_DELAY_SECONDS = 15e-6
# Of a close microphone, its neighbour leaves less than this share unexplained.
CLOSE_SHARE = 0.1
# Onsets vote for delays: they are heard before the room answers.
ONSET_WINDOW_MS, ONSET_FRAMES = 32, 1500
VOTE_WIDTH_SAMPLES = 0.055
# How far a peak of votes must stand out, with the votes' density and their total both under a square root.
PROMINENCE = 0.07
# A hiss can vote one of its periods off. A peak this many samples from one this much higher is such a side lobe.
SIDE_LOBE_SAMPLES, SIDE_LOBE_RATIO = (2, 3), 4
# A studio puts the voice, the bass and the drums in the centre, where onsets have no delay to within rounding. In a
# room few have, and all have a direct path. By their share it is a room; a room unless it is sung; doubtful; or none.
EXACT_SECONDS, CENTRED_SHARES, DIRECT_PATH = 6e-6, (0.25, 0.5, 0.8), 0.22
# A clean panned mix is this real if its centre is empty, and this real if all its sound is there.
CLEAN_REALNESS = (0.84, 0.94)
# It also has a second direction with this share of votes that are this sharp, which reverberation would blur.
SECOND_SUPPORT, SHARP = 2e-3, 5e-4
# Sines of angles from the centre. A song's centre has shoulders, so if nothing lies beyond them it takes more realness.
CENTRE_SINE, SHOULDER_SINE, NARROW_REALNESS = 0.035, 0.28, 0.97
# Shares of the sound that are voices: under the first nobody sings, and over the second nobody plays.
SOME_VOICE, NEARLY_ALL = 0.12, 0.85
Shares = tuple[float, float]
NEVER, ALWAYS = (math.inf, -math.inf), (-math.inf, math.inf)


@dataclass(frozen=True)
class Scene:
    """It is a produced song if the share of its sound that is voices lies between the two `song_shares`."""

    room: bool
    sources: int  # by direction alone
    song_shares: Shares = field(default=NEVER, compare=False)
    each: tuple[int, ...] = field(default=(), compare=False)  # the `sources` of a batch's items

    @property
    def is_panned(self) -> bool:
        return not self.room and self.song_shares == NEVER

    def is_song(self, voice_share: Callable[[], float]) -> bool:
        """The voices are looked for only where positions leave a doubt."""
        low, high = self.song_shares
        return low < (0 if self.song_shares in (NEVER, ALWAYS) else voice_share()) < high


class Onsets(NamedTuple):
    delays: NDArray[np.float64]  # in seconds, at which their votes gather
    centred: float  # the share of votes for no delay
    direct: float  # how far their bins agree on a delay, from 0 to 1


def classify(waveform: Tensor, sample_rate: float, votes: Callable[[], Votes], microphones: bool = False) -> Scene:
    """For (..., channel, sample) of level about 1. A batch counts as a room if any item is, and by its fullest item.

    `votes` gives the waveform's votes for pans, which a room does not need. The channels may be known to be
    `microphones` in one.
    """
    items = waveform.reshape(-1, *waveform.shape[-2:])
    scenes = [_classify(item, sample_rate, partial(_own_votes, votes, index)) for index, item in enumerate(items)]
    room, sources = any(scene.room for scene in scenes), max(scene.sources for scene in scenes)
    lows, highs = zip(*(scene.song_shares for scene in scenes), strict=True)
    each = tuple(scene.sources for scene in scenes)
    return Scene(True, sources, NEVER, each) if microphones else Scene(room, sources, (max(lows), min(highs)), each)


def _own_votes(votes: Callable[[], Votes], index: int) -> Votes:
    return votes().item(index)


def _classify(waveform: Tensor, sample_rate: float, votes: Callable[[], Votes]) -> Scene:
    realness = _realness(waveform[[0, -1]], sample_rate)
    close = _are_close_microphones(waveform[[0, -1]], sample_rate)
    if realness < PANNED_ABOVE or close:
        pairs = parallel.spread(lambda other: _onsets(waveform[[0, other]], sample_rate), range(1, len(waveform)))
        onsets = max(pairs, key=lambda own: np.abs(own.delays).sum())  # the widest pair resolves the most
        delayed = (np.abs(onsets.delays) > NO_DELAY_SECONDS).any() or (close and onsets.centred < CENTRED_SHARES[2])
        if delayed or realness < ROOM_BELOW:
            sources = min(max(len(onsets.delays), 1), MAX_COUNT)
            return Scene(True, sources, _room_song_shares(onsets) if delayed else ALWAYS)
    sources = int(count_pans(own := votes(), MAX_COUNT))
    return Scene(False, sources, _panned_song_shares(own, sources, realness) if sources > 1 else ALWAYS)


def _room_song_shares(onsets: Onsets) -> Shares:
    """Spaced microphones and doubled parts give songs delays too, and in a room a source may be straight ahead."""
    few, half, many = CENTRED_SHARES
    direct = onsets.direct > DIRECT_PATH
    if onsets.centred > many:
        return ALWAYS
    if direct and onsets.centred < few:
        return NEVER
    return SOME_VOICE if direct and onsets.centred < half else -math.inf, NEARLY_ALL * (1 + onsets.centred / many) / 2


def _panned_song_shares(votes: Votes, sources: int, realness: float) -> Shares:
    """Talkers before coincident microphones are panned too, though not cleanly."""
    gains = gains_from(votes, sources)[..., 0].mT
    distances = votes.offsets(gains) + votes.spread
    support, sharp = ((core / (core + distances)).square().mean(-1) for core in (CORE, SHARP))
    sines = (1 - gains.abs().sum(-1).square() / gains.shape[-1]).clamp_min(0).sqrt()
    centred = float(support[sines < CENTRE_SINE].sum() / support.sum().clamp_min(FLOOR))
    second = float(sharp.topk(2).values[1]) > SECOND_SUPPORT
    narrow = centred > 0 and bool(sines.max() < SHOULDER_SINE)
    if second and realness > (NARROW_REALNESS if narrow else np.interp(centred, (0, 1), CLEAN_REALNESS)):
        return NEVER
    # Dense sources such as strummed guitars seldom sound alone, which blurs their directions as reverberation would.
    if sources > 2 and realness > PANNED_ABOVE and centred < 0.5 and not narrow:
        return SOME_VOICE, NEARLY_ALL
    return (-math.inf, NEARLY_ALL) if second or centred < 0.5 else ALWAYS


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
        spread, real_spread = (own.clamp_min_(0) + 1e-2 for own in (real_spread - im.square(), real_spread))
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
