"""Singing made from speech with the WORLD vocoder (Morise, Yokomori and Ozawa 2016).

A talker's syllables are stretched to notes and given a singer's pitch: glides, scoops, vibrato and drift.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pyworld
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, lfilter

from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks.score import Harmony

FRAME_MS = 5.0
FRAMES_PER_SECOND = round(1000 / FRAME_MS)
# A syllable's nucleus is a peak of the power in this band. Frames within a few decibels of it take the stretching.
VOWEL_HZ, NUCLEUS_DB = (250, 3000), 3.0
# The share of the singers whose pitch is corrected.
TUNED_HARD = 1 / 7


@dataclass(frozen=True)
class Voice:
    """WORLD's parameters, a row for each frame."""

    rate: int
    pitch: Wave  # as a MIDI number, bridged where it is not voiced
    voiced: Wave
    envelope: Wave  # (frame, freq), in decibels
    aperiodicity: Wave  # (frame, freq)

    @staticmethod
    def analyse(wave: Wave, rate: int) -> "Voice":
        wave = np.ascontiguousarray(wave / wave.std())
        rough, times = pyworld.dio(wave, rate, 60.0, 700.0, frame_period=FRAME_MS, allowed_range=0.15)
        hertz = pyworld.stonemask(wave, rough, times, rate)
        envelope, aperiodicity = pyworld.cheaptrick(wave, hertz, times, rate), pyworld.d4c(wave, hertz, times, rate)
        voiced = (hertz > 0) & (aperiodicity[:, 0] < 0.5)
        pitch = np.interp(times, times[voiced], 69 + 12 * np.log2(hertz[voiced] / 440))
        return Voice(rate, pitch, voiced.astype(float), 10 * np.log10(envelope), aperiodicity)

    @property
    def hertz(self) -> Wave:
        return np.linspace(0, self.rate / 2, self.envelope.shape[1])

    @property
    def usual_pitch(self) -> float:
        return float(np.median(self.pitch[self.voiced > 0]))

    def at(self, frames: Wave) -> "Voice":
        """At fractional frames."""
        parts = (self.pitch, self.voiced, self.envelope, self.aperiodicity)
        return Voice(self.rate, *(_between(part, frames) for part in parts))

    def recast(self, tract: float, rng: Generator) -> "Voice":
        """Another throat and effort: formants `tract` times as high, a tilt, a singer's formant, and breath."""
        hertz, effort = self.hertz, rng.uniform(-0.4, 0.8)
        envelope = _between(self.envelope.T, np.arange(len(hertz)) / tract).T
        envelope = envelope + 16 * effort * np.log2(hertz.clip(250, 1400) / 250) / 2.5
        envelope += rng.uniform(-2, 8) * np.exp(-(((hertz - rng.uniform(2500, 3600)) / 600) ** 2))
        return replace(self, envelope=envelope, aperiodicity=self.aperiodicity ** np.exp(rng.uniform(-0.6, 0.7)))

    def synthesise(self) -> Wave:
        hertz = 440 * 2 ** ((self.pitch - 69) / 12) * (self.voiced > 0.5)
        parts = (hertz, 10 ** (self.envelope / 10), self.aperiodicity)
        return np.asarray(pyworld.synthesize(*map(np.ascontiguousarray, parts), self.rate, FRAME_MS))


def sing(talker: Voice, harmony: Harmony, seconds: int, rng: Generator, slowness: float = 1) -> Wave:
    """A lead in the centre, and at times doubles or harmonies around it: (channel, sample).

    Its syllables and its notes last `slowness` times as long as usual.
    """
    centre = float(np.clip(talker.usual_pitch + rng.uniform(3, 17), 48, 75))
    words, degrees = _phrase(talker, harmony, centre, seconds * FRAMES_PER_SECOND, slowness, rng)
    tract = np.exp(rng.normal(0.005 * (centre - talker.usual_pitch - 6), 0.05))
    lines = [(0, 0.0, 1.0)]
    if rng.random() < 0.35:
        interval, pan, gain = rng.choice([0, 0, 0, 2, 2, -2, 4, -7]), rng.uniform(-1, 1), rng.uniform(0.2, 0.7)
        lines += [(interval, pan, gain), (rng.choice([interval, -3]), -pan, gain)][: rng.integers(1, 3)]
    image = np.zeros((2, seconds * talker.rate))
    for index, (interval, pan, gain) in enumerate(lines):
        frames = np.arange(len(degrees)) + 4 * wander(len(degrees), 60, rng) * (index > 0)
        notes = _between(np.array([harmony.pitch(degree + interval) for degree in degrees], float), frames)
        line = words.at(frames).recast(tract * np.exp(rng.normal(0, 0.03)), rng)
        freedom = rng.uniform(0.05, 0.35) if rng.random() < TUNED_HARD else rng.uniform(0.5, 1.3)
        wave = replace(line, pitch=intone(notes, line.voiced, line.pitch, freedom, rng)).synthesise()[: image.shape[1]]
        angle = (pan + 1) * np.pi / 4
        image[:, : len(wave)] += np.outer([np.cos(angle), np.sin(angle)], gain * _roughen(wave, talker.rate, rng))
    return image


def _phrase(
    talker: Voice, harmony: Harmony, centre: float, frames: int, slowness: float, rng: Generator
) -> tuple[Voice, Wave]:
    """The talker's syllables on the beat and at even levels, and the degree of the scale that each frame sings."""
    band = (talker.hertz > VOWEL_HZ[0]) & (talker.hertz < VOWEL_HZ[1])
    level = gaussian_filter1d(10 * np.log10((10 ** (talker.envelope[:, band] / 10)).mean(1)), 3)
    peaks = find_peaks(level - 15 * (1 - talker.voiced), level.max() - 22, distance=20, prominence=3)[0]
    peaks = peaks[talker.voiced[peaks] > 0]
    dips = [0, *(a + int(level[a:b].argmin()) for a, b in itertools.pairwise(peaks)), len(level)]
    beat = harmony.beat_seconds * FRAMES_PER_SECOND
    pace, grid = rng.uniform(0.2, 0.6) * slowness * FRAMES_PER_SECOND, beat / (4 if beat > 110 else 2)
    sources, gains, degrees = list[float](), list[float](), list[int]()
    syllable, degree = rng.integers(len(peaks)), harmony.degree_near(centre)
    while len(sources) < frames:
        for left in range(rng.integers(3, 11), 0, -1):
            syllable = (syllable + 1) % len(peaks)
            peak = peaks[syllable]
            around = np.arange(max(dips[syllable], peak - 30), min(dips[syllable + 1], peak + 36))
            wanted = pace * np.exp(rng.normal(0, 0.5)) * (rng.uniform(1.5, 4) if left == 1 else 1)
            length = round(max(1, round((len(sources) + max(wanted, 0.7 * len(around))) / grid)) * grid) - len(sources)
            length = max(length, len(around) // 2, 2)
            nucleus = np.exp((level[around] - level[peak]).clip(None, 0) / NUCLEUS_DB) * talker.voiced[around]
            times = np.cumsum(1 + max(0, length - len(around)) * nucleus / (nucleus.sum() or 1))  # it may be unvoiced
            sources += np.interp(np.linspace(times[0], times[-1], length), times, around).tolist()
            gains += (
                0.8 * (level.max() - level[peak]) + np.linspace(rng.normal(0, 1.8), rng.normal(0, 1.8), length)
            ).tolist()
            turns = np.sort(rng.integers(0, length, rng.poisson(length / 220 / slowness**1.5)))
            for held in np.diff([0, *turns, length]):
                degree = harmony.step(degree, len(degrees) / beat, centre, rng)
                degrees += [degree] * held
        rest = round(grid * np.ceil(np.exp(rng.normal(-0.7, 0.7)) * FRAMES_PER_SECOND / grid))
        sources += [sources[-1]] * rest
        gains += np.maximum(gains[-1] - 4 * np.arange(rest), -90).tolist()
        degrees += [degree] * rest
    words = talker.at(np.array(sources[:frames]))
    # Stretching stills a vowel, where a real one flutters.
    flutter = _between(np.stack([wander(frames, 5, rng) for _ in range(24)]), np.linspace(0, 23, len(band))).T
    gain = gaussian_filter1d(np.array(gains[:frames]), 2) + 0.7 * wander(frames, 8, rng)
    envelope = words.envelope + gain[:, None] + rng.uniform(0.3, 2) * flutter
    return replace(words, envelope=envelope), np.array(degrees[:frames])


def intone(notes: Wave, voiced: Wave, speech: Wave, freedom: float, rng: Generator) -> Wave:
    """From the written pitch to the sung one, with some of the pitch of `speech`. A usual `freedom` is 1."""
    frames = len(notes)
    onsets = np.flatnonzero((np.abs(np.diff(notes)) > 0.4) | (np.diff(voiced.round()) > 0))
    target, sway = notes.copy(), np.zeros(frames)
    for start, stop in itertools.pairwise([0, *onsets + 1, frames]):
        age = np.arange(stop - start) / FRAMES_PER_SECOND
        scoop = rng.exponential(1.3) * (rng.random() < 0.5) * np.exp(-age / rng.uniform(0.03, 0.12))
        fall = rng.exponential(1.3) * (rng.random() < 0.25) * np.exp(-age[::-1] / rng.uniform(0.03, 0.12))
        target[start:stop] += freedom * (rng.normal(0, 0.15) - scoop.clip(0, 5) - fall.clip(0, 5))
        sway[start:stop] = ((age - rng.uniform(0, 0.4)) / 0.25).clip(0, 1) * rng.uniform(0.3, 1.2)
    # The larynx follows as a damped spring, so it overshoots (Saitou, Unoki and Akagi 2005).
    speed, damping = rng.uniform(35, 70) / FRAMES_PER_SECOND / min(1, freedom + 0.3), rng.uniform(0.5, 1)
    radius = np.exp(-damping * speed)
    poles = np.array([1, -2 * radius * np.cos(speed * np.sqrt(1 - damping**2)), radius**2])
    sung = target[0] + lfilter([poles.sum()], poles, target - target[0])
    phase = 2 * np.pi * np.cumsum(rng.uniform(4.6, 6.8) + 0.4 * wander(frames, 40, rng)) / FRAMES_PER_SECOND
    vibrato = min(rng.exponential(0.35), 1.1) * gaussian_filter1d(sway, 6) * np.sin(phase)
    spoken = (speech - gaussian_filter1d(speech, 15)).clip(-2, 2) * rng.uniform(0, 0.5)
    drift = 0.13 * wander(frames, 25, rng) + 0.08 * wander(frames, 6, rng) + gaussian_filter1d(spoken, 2)
    return np.asarray(sung + freedom * (vibrato + drift) + rng.uniform(0.02, 0.12) * wander(frames, 0.7, rng))


def _roughen(wave: Wave, rate: int, rng: Generator) -> Wave:
    """At unit power, with shimmer from cycle to cycle, which fills the gaps between harmonics as a rasp does."""
    wave = wave * (1 + min(rng.exponential(0.06), 0.35) * wander(len(wave), rate / 1000, rng))
    return wave / (wave.std() or 1)


def wander(length: int, width: float, rng: Generator) -> Wave:
    noise = gaussian_filter1d(rng.standard_normal(length), width)
    return np.asarray(noise / noise.std())


def _between(rows: Wave, places: Wave) -> Wave:
    """Linear interpolation along the first axis."""
    places = places.clip(0, len(rows) - 1)
    before = np.minimum(places.astype(int), len(rows) - 2)
    share = (places - before).reshape(-1, *[1] * (rows.ndim - 1))
    return np.asarray(rows[before] * (1 - share) + rows[before + 1] * share)
