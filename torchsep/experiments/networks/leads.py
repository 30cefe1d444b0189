"""Instruments that phrase as a singer does. They glide and have vibrato, but their resonances never move."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks.score import Stroke
from torchsep.experiments.networks.vocoder import FRAMES_PER_SECOND, intone, wander

MOST_HARMONICS = 40


def contours(strokes: list[Stroke], seconds: int, rng: Generator) -> tuple[Wave, Wave, Wave]:
    """In each frame: the written pitch, the played one, and a level from 0 to about 1."""
    frames = seconds * FRAMES_PER_SECOND
    written, level = np.full(frames, float(strokes[0].pitch)), np.zeros(frames)
    attack, legato = rng.uniform(0.01, 0.09), rng.uniform(0, 0.9)
    for stroke in strokes:
        start, stop = round(stroke.start * FRAMES_PER_SECOND), round(stroke.stop * FRAMES_PER_SECOND) + 6
        age = np.arange(len(level[start:stop])) / FRAMES_PER_SECOND
        rise = 1 - np.exp(-age / attack) * (1 - legato * (level[max(start - 3, 0)] > 0))
        written[start:], level[start:stop] = (
            stroke.pitch,
            stroke.velocity * rise * np.exp(rng.normal(0, 0.3) * age.clip(0, 2)),
        )
    played = intone(written, (level > 0).astype(float), np.zeros(frames), rng.uniform(0.2, 0.9), rng)
    return written, played, gaussian_filter1d(level, 3) * np.exp(0.15 * wander(frames, 25, rng))


def synthesised(strokes: list[Stroke], seconds: int, rate: int, rng: Generator) -> Wave:
    """(1, sample) of a bowed string, a reed, a flute or a whistle."""
    kind, (_, played, level) = rng.choice(["string", "reed", "flute", "whistle"]), contours(strokes, seconds, rng)
    if kind in ("flute", "whistle"):
        played = played + 12 * np.ceil(
            (rng.uniform(*{"flute": (62, 74), "whistle": (72, 86)}[kind]) - played.mean()) / 12
        )
    hertz, grid = 440 * 2 ** ((played - 69) / 12), np.geomspace(100, rate / 2, 600)
    # A violin's body has many sharp resonances, and a horn a few broad ones.
    body = rng.uniform(4, 8) * wander(600, 2, rng) * (kind == "string") + rng.uniform(2, 5) * wander(600, 25, rng)
    body -= rng.uniform(5, 14) * np.log2(1 + (grid / rng.uniform(1500, 5000)) ** 2) / 2
    slopes = {"string": (0.6, 1.3), "reed": (0.2, 1.1), "flute": (1.5, 3), "whistle": (5, 8)}[kind]
    slope, even = rng.uniform(*slopes), rng.choice([1, rng.uniform(0.05, 0.5)]) if kind == "reed" else 1
    places, frames = np.arange(seconds * rate) * (FRAMES_PER_SECOND / rate), np.arange(len(level))
    jitter = 1 + rng.uniform(0, 0.004) * np.interp(places, frames, wander(len(level), 0.7, rng))
    phase = (2 * np.pi * (np.cumsum(np.interp(places, frames, hertz) * jitter / rate) % 1)).astype(np.float32)
    wave = np.zeros(len(places))
    for order in range(1, min(MOST_HARMONICS, int(rate / 2 / hertz.min()), int(60 / slope**2) + 2)):
        # Louder playing is brighter.
        size = level ** (1 + 0.3 * np.log(order)) * order**-slope * (even if order % 2 == 0 else 1)
        size *= 10 ** (np.interp(order * hertz, grid, body, right=-200) / 20)
        wave += np.interp(places, frames, size) * np.sin(order * phase + np.float32(rng.uniform(0, 7)))
    band = butter(1, [rng.uniform(300, 1500), rng.uniform(2500, 7000)], "bandpass", fs=rate, output="sos")
    breath = sosfilt(band, rng.standard_normal(len(wave))) * np.interp(places, frames, level)
    return np.asarray(wave / wave.std() + 10 ** rng.uniform(-2.3, -0.9) * breath / breath.std())[None]
