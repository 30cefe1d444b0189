"""Small synthesisers. Each returns one note as a mono waveform of `seconds`, at `rate` samples a second."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt

Wave = NDArray[np.float64]


def piano(pitch: float, seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """Two slightly detuned stiff strings, struck an eighth of the way along, and the knock of the hammer."""
    time, hertz = _time(seconds, rate), _hertz(pitch)
    order = np.arange(1, 25)
    partials = hertz * order * np.sqrt(1 + 3e-4 * order**2)
    levels = np.abs(np.sin(np.pi * order / 8.3)) / order**1.4
    decays = 1.1 + partials / 700
    strings = sum(_ring(time, partials * detune, levels, decays, rate, rng) for detune in (0.9996, 1.0004))
    return _shape(strings + 0.25 * _noise(time, 200, 2500, rate, rng) * np.exp(-time * 70), rate, 0.003, 0.08)


def bass(pitch: float, seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """A string plucked near the bridge, whose upper partials die first."""
    time, order = _time(seconds, rate), np.arange(1, 21)
    levels = np.abs(np.sin(np.pi * order / 5.5)) / order**1.7
    return _shape(_ring(time, _hertz(pitch) * order, levels, 1.5 + 0.9 * order, rate, rng), rate, 0.006, 0.04)


def flute(pitch: float, seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """A few harmonics with a vibrato that sets in late, and breath."""
    time, hertz = _time(seconds, rate), _hertz(pitch)
    vibrato = np.sin(2 * np.pi * rng.uniform(4.8, 5.4) * time) * np.clip((time - 0.15) / 0.3, 0, 1)
    phase = 2 * np.pi * np.cumsum(hertz * (1 + 0.005 * vibrato - 0.008 * np.exp(-time * 30))) / rate
    harmonics = enumerate((1, 0.4, 0.2, 0.07, 0.04, 0.015), 1)
    tone = sum(level * np.sin(order * phase) for order, level in harmonics if order * hertz < rate / 2)
    breath = _noise(time, hertz, 6000, rate, rng) * (0.03 + 0.15 * np.exp(-time * 25))
    return _shape((tone + breath) * (1 + 0.12 * vibrato), rate, 0.05, 0.07)


def kick(seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """A skin whose pitch falls as it relaxes, and the click of the beater."""
    time = _time(seconds, rate)
    skin = np.sin(2 * np.pi * np.cumsum(48 + 110 * np.exp(-time * 35)) / rate) * np.exp(-time * 16)
    return _shape(skin + 0.3 * _noise(time, 1000, 4000, rate, rng) * np.exp(-time * 200), rate, 0.001, 0.02)


def snare(seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """Three modes of the skin, and the rattle of the wires."""
    time = _time(seconds, rate)
    skin = _ring(time, np.array([185, 330, 420]), np.array([0.5, 0.25, 0.15]), np.array([25, 32, 40]), rate, rng)
    return _shape(skin + 0.6 * _noise(time, 900, 8000, rate, rng) * np.exp(-time * 20), rate, 0.001, 0.02)


def hi_hat(seconds: float, rate: int, rng: np.random.Generator) -> Wave:
    """Many unrelated modes of a metal plate, in noise."""
    time = _time(seconds, rate)
    plate = _ring(time, rng.uniform(3000, 10000, 40), np.full(40, 0.03), np.full(40, 35), rate, rng)
    return _shape(plate + 0.3 * _noise(time, 5000, 10000, rate, rng) * np.exp(-time * 45), rate, 0.001, 0.02)


def _hertz(pitch: float) -> float:
    return 440 * 2 ** ((pitch - 69) / 12)


def _time(seconds: float, rate: int) -> Wave:
    return np.arange(round(seconds * rate), dtype=np.float64) / rate


def _ring(time: Wave, partials: NDArray, levels: NDArray, decays: NDArray, rate: int, rng: np.random.Generator) -> Wave:
    """Decaying sinusoids, without those that would alias."""
    phases = 2 * np.pi * (np.outer(partials, time) + rng.random((len(partials), 1)))
    return (levels * (partials < rate / 2)) @ (np.sin(phases) * np.exp(-np.outer(decays, time)))


def _noise(time: Wave, low: float, high: float, rate: int, rng: np.random.Generator) -> Wave:
    high = min(high, 0.48 * rate)
    band = butter(2, [min(low, high / 2), high], "bandpass", fs=rate, output="sos")
    return sosfilt(band, rng.standard_normal(len(time)))


def _shape(wave: Wave, rate: int, attack: float, release: float) -> Wave:
    time = np.arange(len(wave)) / rate
    return wave * np.minimum(time / attack, 1) * np.minimum(time[::-1] / release, 1)
