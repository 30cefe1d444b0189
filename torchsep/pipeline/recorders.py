"""Separate recorders as the microphones of one recording, on the first one's clock."""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.signal import timing
from torchsep.kernels.signal.resampling import resample
from torchsep.models.spatial.delays import MAX_DELAY_SECONDS
from torchsep.pipeline import inputs
from torchsep.pipeline.recording import Cut, Recording, measure
from torchsep.runtime.errors import InputError

# The offset is sought at SEARCH_RATE, by matching PIECES of PIECE_SECONDS each within the first HEAD_SECONDS. The drift
# is measured at RATE.
SEARCH_RATE, RATE, HEAD_SECONDS, PIECES, PIECE_SECONDS = 4000, 8000, 900, 12, 3
# How well audio must match, in standard deviations of a match by chance: LEAST_MATCH to give the offset, and
# LEAST_CENTRE to correct the clock in a later span.
LEAST_MATCH, LEAST_CENTRE = 11.0, 5.0
# A first drift of up to MOST_DRIFT is found over FIRST_SECONDS. Each later stretch of SPAN_SECONDS corrects it by up to
# MOST_WANDER.
FIRST_SECONDS, SPAN_SECONDS, MOST_DRIFT, MOST_WANDER = 16, 120, 1e-3, 2e-5
# Recorders whose levels differ by more than this ratio are brought to one.
MOST_GAIN = 4.0
# One file's channels are out of step if they drift by more than NOTABLE_DRIFT, and that fits better than no drift by
# NOTABLE_FIT.
NOTABLE_DRIFT, NOTABLE_FIT = 1e-5, 2.0
# Files are in step if they start within the first time of each other, and their drift adds up to less than the second.
# Files of one length are likely to be one recorder's, so they get more room.
SAME_LENGTH_SECONDS, OTHER_LENGTH_SECONDS = (2 * MAX_DELAY_SECONDS, 2e-3), (MAX_DELAY_SECONDS, 5e-5)
# Signals share sound if their `timing.coherence` is over this.
COHERENT = 1.8
MARGIN = 512

log = logging.getLogger(__name__)


class Span(NamedTuple):
    start: float  # in seconds
    sound: Tensor  # (sample,)


@dataclass(frozen=True)
class Clock:
    """A recorder's own time at two or more of the first's, in seconds. Before and after those it runs straight on."""

    times: list[float]
    local_times: list[float]

    @staticmethod
    def straight(time: float, local: float, drift: float) -> "Clock":
        return Clock([time, time + 1], [local, local + 1 + drift])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        index = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1) - 1
        rates = np.diff(self.local_times) / np.diff(self.times)
        return np.take(self.local_times, index) + (times - np.take(self.times, index)) * rates[index]

    def at(self, time: float) -> float:
        return float(self(np.array(time)))

    def when(self, local: float) -> float:
        return Clock(self.local_times, self.times).at(local)

    @property
    def drift(self) -> float:
        """The share by which it runs fast."""
        return (self.local_times[-1] - self.local_times[0]) / (self.times[-1] - self.times[0]) - 1


IN_STEP = Clock.straight(0, 0, 0)


@dataclass(frozen=True)
class Recorder:
    name: str
    recording: Recording
    clock: Clock
    gain: float = 1

    def stretches(self, ranges: Sequence[range], rate: float) -> Iterator[Tensor]:
        """Its sound (channel, sample) in ranges of the first's samples at this rate; silence where it did not run."""
        recording = self.recording
        ends = [[round(self.clock.at(at / rate) * recording.rate) for at in (x.start, x.stop)] for x in ranges]
        wanted = [range(start - MARGIN, stop + MARGIN) for start, stop in ends]
        held = [range(max(x.start, 0), min(x.stop, recording.samples)) for x in wanted]
        sound = recording.stretches(filter(None, held))
        for samples, asked, there in zip(ranges, wanted, held, strict=True):
            if not there:
                yield torch.zeros(recording.channels, len(samples))
                continue
            piece = pad(next(sound).float(), (there.start - asked.start, asked.stop - there.stop))
            if self.clock == IN_STEP and rate == recording.rate:
                yield piece[:, MARGIN:-MARGIN] * self.gain
                continue
            places = self.clock(np.arange(samples.start, samples.stop) / rate) * recording.rate - asked.start
            yield timing.interpolated(piece, torch.from_numpy(places), rate / recording.rate) * self.gain


@dataclass(frozen=True)
class Joined:
    first: Recording
    others: list[Recorder]
    samples: range  # of the first's, those that are wanted

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.channels + sum(recorder.recording.channels for recorder in self.others), len(self.samples)

    @property
    def shared(self) -> range:
        """The first's samples during which all ran."""
        start = max(recorder.clock.when(0) for recorder in self.others)
        stop = min(recorder.clock.when(recorder.recording.seconds) for recorder in self.others)
        rate, wanted = self.first.rate, self.samples
        return range(max(wanted.start, round(start * rate)), min(wanted.stop, round(stop * rate)))

    def within(self, part: Cut) -> "Joined":
        rate = self.first.rate
        joined = replace(self, samples=self.samples[part.offset(rate) :][: part.length(rate)])
        if not joined.shared:
            raise InputError("not all the inputs ran in the part that --start and --duration name; choose another")
        return joined

    def seconds(self, samples: range) -> Iterator[Tensor]:
        """All channels in these samples, a second at a time."""
        rate = self.first.rate
        ranges = [range(start, min(start + round(rate), samples.stop)) for start in samples[:: round(rate)]]
        parts = zip(
            self.first.stretches(ranges), *(recorder.stretches(ranges, rate) for recorder in self.others), strict=True
        )
        return (torch.cat(channels) for channels in parts)

    def recording(self) -> Recording:
        """Of the `shared` samples."""
        return measure(lambda: self.seconds(self.shared), self.first.rate)

    def extended(self, stems: Iterator[Tensor], shares: Tensor) -> Iterator[Tensor]:
        """The stems of the `shared` samples, with `shares` (stem, its channel, channel) of the sound around them."""
        before, after = (
            (shares.to(second) @ second for second in self.seconds(samples))
            for samples in (range(self.samples.start, self.shared.start), range(self.shared.stop, self.samples.stop))
        )
        return itertools.chain(before, stems, after)


def join(named: Sequence[tuple[str, Recording]], in_step: bool = False, levelled: bool = True) -> Joined:
    """If they are said to be `in_step`, none is moved. If they are to be `levelled`, a far quieter one is raised."""
    (first_name, first), others = named[0], []
    inputs.check_limits(sum(recording.channels for _, recording in named), first.rate, "the joined recording")
    reference = _loudest(first)
    head = None if in_step else _head(reference)
    for name, recording in named[1:]:
        if (clock := IN_STEP if head is None else _clock(reference, head, _loudest(recording))) is None:
            raise InputError(
                f"{name} shares no sound with {first_name}, within the first {HEAD_SECONDS // 60} minutes of each; "
                "--join takes recordings of one event, so without it they are separated one by one, and --in-step "
                "joins tracks that start together"
            )
        levels = float(first.loudness.mean()), float(recording.loudness.mean())
        gain = math.sqrt(levels[0] / levels[1]) if levelled and all(levels) else 1
        others.append(Recorder(name, recording, clock, 1 if 1 / MOST_GAIN < gain < MOST_GAIN else gain))
    joined = Joined(first, others, range(first.samples))
    if len(joined.shared) < first.rate:
        raise InputError("there is not one second during which all the inputs ran; join fewer")
    return joined


def _clock(first: Recording, head: Tensor, second: Recording) -> Clock | None:
    """The second's, unless it shares no sound with the first, whose `head` is given."""
    other_head, one_rate = _head(second), first.rate == second.rate
    if (match := _find(head, other_head)) is None:
        # A close microphone hears too little of the others for a sharp match, but their phases still agree.
        length = min(len(head), len(other_head), SPAN_SECONDS * SEARCH_RATE)
        return IN_STEP if one_rate and timing.coherence(head[:length], other_head[:length]) > COHERENT else None
    clock = _follow(first, second, *match)
    # What is left between tracks of one recorder is the sound's travel, which is no fault of a clock.
    offset, slip = SAME_LENGTH_SECONDS if first.samples == second.samples else OTHER_LENGTH_SECONDS
    steady = np.abs(np.diff(clock.local_times) / np.diff(clock.times) - 1).max() < NOTABLE_DRIFT
    travel = abs(clock.when(0)) < offset and abs(clock.drift) * first.seconds < slip
    return IN_STEP if one_rate and steady and travel else clock


def warn_if_out_of_step(recording: Recording) -> None:
    """Looks at the first few seconds that sound, in a batch's first item."""
    loudness = recording.loudness.reshape(-1, recording.loudness.shape[-1])[0]
    start = int((loudness >= 0.1 * loudness.mean()).int().argmax()) * round(recording.rate)
    samples = range(start, min(start + round(FIRST_SECONDS * recording.rate), recording.samples))
    sound = next(recording.stretches([samples])).reshape(-1, recording.channels, len(samples))[0].cpu()
    first, *others = resample((sound / sound.abs().max().clamp_min(1e-300)).float(), recording.rate, RATE)
    white, near = timing.whitened(first), round(2 * MAX_DELAY_SECONDS * RATE)
    for channel, other in enumerate(others, 2):
        fits = timing.matches(white, timing.whitened(other))
        lag, fault = int(fits.argmax()) - len(first) + 1, ""
        in_step = float(fits[max(0, len(first) - near) : len(first) + near].max())
        if float(fits.max()) > max(LEAST_MATCH, 2 * in_step):
            fault = f"is {1000 * abs(lag) / RATE:.0f} ms {'behind' if lag > 0 else 'ahead of'}"
        elif channel == recording.channels:  # recorders' channels come in runs, so the last tells
            drift, fit = timing.drift(timing.cross_spectra(first, other), MOST_DRIFT / 4)
            fault = f"drifts by {1e6 * drift:.0f} ppm from" if abs(drift) > NOTABLE_DRIFT and fit > NOTABLE_FIT else ""
        if fault:
            log.warning("channel %d %s channel 1, which spoils the separation; --join lines them up", channel, fault)
            return


def _loudest(recording: Recording) -> Recording:
    return recording.of_channels([int(recording.products[0].diagonal().argmax())])


def _head(recording: Recording) -> Tensor:
    seconds = max(min(HEAD_SECONDS, recording.seconds), 1)
    spans = [(start, min(start + 30, seconds)) for start in range(0, math.ceil(seconds - 0.01), 30)]
    return timing.whitened(torch.cat([span.sound for span in _spans(recording, spans, SEARCH_RATE)]))


def _find(first: Tensor, second: Tensor) -> tuple[float, float] | None:
    """The times, in each of two whitened recordings, of a moment that they share."""
    short, long = sorted((first, second), key=len)
    size, found = min(PIECE_SECONDS * SEARCH_RATE, len(short)), []
    count = min(PIECES * max(1, len(short) // (120 * SEARCH_RATE)), math.ceil(2 * len(short) / size) - 1)
    for start in np.linspace(0, len(short) - size, count).astype(int).tolist():
        strength, place = timing.matches(short[start : start + size], long).max(0)
        found.append((float(strength), (start + size / 2) / SEARCH_RATE, (int(place) + 1 - size / 2) / SEARCH_RATE))
    best, *times = max(found)
    return None if best < LEAST_MATCH else (times[0], times[1]) if short is first else (times[1], times[0])


def _follow(first: Recording, second: Recording, time: float, local: float) -> Clock:
    """The second's clock, from one shared moment."""
    clock = Clock.straight(time, local, 0)
    start, stop = max(0, clock.when(0)), min(first.seconds, clock.when(second.seconds))
    near = max(start, min(time - FIRST_SECONDS / 2, stop - FIRST_SECONDS))
    here, there = next(_paired(first, second, [near, min(stop, near + FIRST_SECONDS)], clock))
    for most in (MOST_DRIFT, MOST_DRIFT / 10):
        clock = Clock.straight(time, local, clock.drift + timing.drift(_cross_spectra(here, there, clock), most)[0])
    # Clocks wander, so each span corrects the drift of the one before.
    edges = np.linspace(start, stop, max(1, round((stop - start) / SPAN_SECONDS)) + 1).tolist()
    knots, drift, lags = [clock.at(start)], clock.drift, list[float]()
    for (begin, end), pair in zip(itertools.pairwise(edges), _paired(first, second, edges, clock), strict=True):
        better = drift + timing.drift(_cross_spectra(*pair, Clock.straight(begin, knots[-1], drift)), MOST_WANDER)[0]
        match = timing.centre(_cross_spectra(*pair, Clock.straight(begin, knots[-1], better)))
        if match.strength > LEAST_CENTRE:
            drift, lags = better, [*lags, match.lag / RATE]
        knots.append(knots[-1] + (end - begin) * (1 + drift))
    return Clock(edges, [knot + float(np.median(lags or [0])) for knot in knots])


def _paired(first: Recording, second: Recording, edges: list[float], clock: Clock) -> Iterator[tuple[Span, Span]]:
    """The first between these times, and the second around where the clock expects that."""
    spans, reach = list(itertools.pairwise(edges)), 0.1 + MOST_WANDER * edges[-1]
    around = [(clock.at(start) - reach, clock.at(stop) + reach) for start, stop in spans]
    return zip(_spans(first, spans, RATE), _spans(second, around, RATE), strict=True)


def _cross_spectra(first: Span, second: Span, clock: Clock) -> Tensor:
    places = (clock(first.start + np.arange(len(first.sound)) / RATE) - second.start) * RATE
    moved = timing.interpolated(second.sound, torch.from_numpy(places).clamp(1, len(second.sound) - 2), 1)
    return timing.cross_spectra(first.sound, moved)


def _spans(recording: Recording, spans: Sequence[tuple[float, float]], rate: int) -> Iterator[Span]:
    """Of one channel, between pairs of its own times."""
    ranges = [range(round(start * rate), round(stop * rate)) for start, stop in spans]
    level = math.sqrt(float(recording.loudness.mean())) or 1
    sounds = Recorder("", recording, IN_STEP, 1 / level).stretches(ranges, rate)
    return (Span(samples.start / rate, sound[0]) for samples, sound in zip(ranges, sounds, strict=True))
