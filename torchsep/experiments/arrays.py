"""Simulated arrays with the faults of real ones: a diffuse tail, unequal microphones, noise and talkers who move."""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve

Wave = NDArray[Any]

SPEED_OF_SOUND = 343.0
# Mirror images give the first reflections. After them, this many plane waves of decaying noise give the tail.
EARLY_SECONDS, REFLECTIONS, PLANE_WAVES = 0.04, 4, 96
# A microphone's gain is off by about this many decibels, and its response ripples by this share.
GAIN_DB, RIPPLE, LOW_CUT_HZ = 1.5, 0.03, 40
# A talker who moves gets a new response this often.
STEP_SECONDS = 2.0


def line(count: int, spacing: float) -> Wave:
    """Microphones (channel, 3) in metres from their middle, left to right."""
    return np.outer(spacing * (np.arange(count) - (count - 1) / 2), (1, 0, 0))


def circle(count: int, radius: float) -> Wave:
    angles = np.pi * (1 - 2 * np.arange(count) / count)
    return radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)


@dataclass(frozen=True)
class Room:
    """A shoebox with an array in it. Places are (degrees to the right, metres) from the array's `centre`."""

    size: Wave
    centre: Wave
    microphones: Wave
    rt60: float
    rate: int
    seed: int

    @classmethod
    def random(cls, microphones: Wave, rt60: float, seed: int, rate: int = 16_000) -> Self:
        rng = np.random.default_rng(seed)
        size = rng.uniform((5.5, 5, 2.6), (9, 7, 3.4))
        return cls(size, size * rng.uniform((0.45, 0.3, 0.35), (0.55, 0.4, 0.5)), microphones, rt60, rate, seed)

    def response(self, degrees: float, metres: float, talker: int = 0) -> Wave:
        """(channel, sample). A `talker` keeps their tail, which changes as it would if they moved."""
        angle, samples = np.radians(degrees), round((self.rt60 + EARLY_SECONDS) * self.rate)
        offset = metres * np.array([np.sin(angle), np.cos(angle), 0.1])
        hertz = np.fft.rfftfreq(2 * samples, 1 / self.rate)
        spectrum = self._early(self.centre + offset, hertz) + self._tail(offset, talker, hertz)
        return np.fft.irfft(spectrum * self._microphones(hertz))[:, :samples]

    def image(self, sound: Wave, degrees: float, metres: float, talker: int = 0, turn: float = 0) -> Wave:
        """A sound (sample,) as the array hears it, while its place moves evenly by `turn` degrees."""
        steps = max(1, round(len(sound) / self.rate / STEP_SECONDS)) if turn else 0
        image, position = np.zeros((len(self.microphones), len(sound))), np.linspace(0, steps, len(sound))
        for step in range(steps + 1):
            near = np.flatnonzero(np.abs(position - step) < 1)
            response = self.response(degrees + turn * step / max(steps, 1), metres, talker)
            heard = fftconvolve([sound[near] * (1 - np.abs(position[near] - step))], response)
            image[:, near[0] : near[0] + heard.shape[-1]] += heard[:, : len(sound) - near[0]]
        return image

    def diffuse_noise(self, samples: int) -> Wave:
        """Pink noise (channel, sample) of power 1 from all around."""
        rng, hertz = np.random.default_rng([self.seed, 1]), np.fft.rfftfreq(samples, 1 / self.rate)
        spectrum = np.zeros((len(self.microphones), len(hertz)), complex)
        for direction in _directions(rng):
            spectrum += np.fft.rfft(rng.standard_normal(samples)) * _delayed(self.microphones @ direction, hertz)
        noise = np.fft.irfft(spectrum * self._microphones(hertz) / np.sqrt(hertz + 50), samples)
        return noise / noise.std()

    def _early(self, source: Wave, hertz: Wave) -> Wave:
        # Eyring's formula.
        surface = 2 * self.size @ np.roll(self.size, 1)
        reflection = np.exp(-0.0805 * self.size.prod() / (surface * self.rt60))
        spectrum = np.zeros((len(self.microphones), len(hertz)), complex)
        for counts in np.array(list(itertools.product(range(-REFLECTIONS, REFLECTIONS + 1), repeat=3))):
            mirrored = counts * self.size + np.where(counts % 2, self.size - source, source)
            if np.linalg.norm(mirrored - self.centre) < EARLY_SECONDS * SPEED_OF_SOUND:
                metres = np.linalg.norm(mirrored - self.centre - self.microphones, axis=-1)
                spectrum += reflection ** np.abs(counts).sum() / metres[:, None] * _delayed(metres, hertz)
        return spectrum

    def _tail(self, offset: Wave, talker: int, hertz: Wave) -> Wave:
        rng, seconds = np.random.default_rng([self.seed, 2, talker]), np.arange(len(hertz) - 1) / self.rate
        density = 4 * np.pi * SPEED_OF_SOUND / (self.size.prod() * self.rate * PLANE_WAVES)
        envelope = np.sqrt(density) * 1e-3 ** (seconds / self.rt60) * (seconds >= EARLY_SECONDS)
        waves = np.fft.rfft(envelope * rng.standard_normal((PLANE_WAVES, len(seconds))), 2 * len(seconds))
        paths = zip(waves, _directions(rng), _directions(rng), strict=True)
        return np.sum([x * _delayed(self.microphones @ into + offset @ out, hertz) for x, into, out in paths], 0)

    def _microphones(self, hertz: Wave) -> Wave:
        rng = np.random.default_rng([self.seed, 3])
        taps = np.eye(1, 8) + RIPPLE * rng.standard_normal((len(self.microphones), 8))
        taps *= 10 ** (GAIN_DB / 20 * rng.standard_normal((len(taps), 1)))
        return np.fft.rfft(taps, 2 * (len(hertz) - 1)) * (1j * hertz / (LOW_CUT_HZ + 1j * hertz)) ** 2


def _directions(rng: np.random.Generator) -> Wave:
    vectors = rng.standard_normal((PLANE_WAVES, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _delayed(metres: Wave, hertz: Wave) -> Wave:
    return np.exp(-2j * np.pi / SPEED_OF_SOUND * np.outer(metres, hertz))
