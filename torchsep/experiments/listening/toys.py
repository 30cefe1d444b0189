"""Plain synthesised sources (sample,), such as people try a separator on before they trust it with recordings."""

import numpy as np
from numpy.random import Generator

from torchsep.experiments.instruments import Wave, flute
from torchsep.experiments.singer import accompany, sing
from torchsep.models.listening.classifier import RATE


def song(seconds: int, rng: Generator) -> list[Wave]:
    """The singer, and then the band."""
    seed = int(rng.integers(2**31))
    return [sing(seconds, RATE, seed, rng.uniform(0.2, 1)), *accompany(seconds, RATE, seed).values()]


def players(seconds: int, rng: Generator) -> list[Wave]:
    """Piano, bass, drums and a flute, in any order."""
    lengths = rng.choice([0.25, 0.5, 1], 4 * seconds)
    tune = np.concatenate([flute(int(rng.integers(64, 84)), length, RATE, rng) for length in lengths])
    parts = [np.resize(tune, seconds * RATE), *accompany(seconds, RATE, int(rng.integers(2**31))).values()]
    return [parts[index] for index in rng.permutation(len(parts))]


def bursts(seconds: int, rng: Generator) -> Wave:
    """A buzz, a tone or a hiss that comes and goes."""
    wave, start = np.zeros((seconds + 1) * RATE), rng.uniform(0, 0.3)
    hertz, harmonics, glide, hiss = (
        rng.uniform(90, 400),
        rng.integers(1, 20),
        rng.random(),
        10 ** rng.uniform(-2.5, 0.5),
    )
    while start < seconds:
        time = np.arange(round(rng.uniform(0.08, 0.5) * RATE)) / RATE
        phase = 2 * np.pi * hertz * rng.uniform(0.8, 1.25) * time * (1 + glide * rng.uniform(-0.5, 0.5) * time)
        burst = sum(np.sin(order * phase) / order for order in range(1, harmonics + 1))
        burst = (burst + hiss * rng.standard_normal(len(time))) * np.hanning(len(time)) ** 0.3
        wave[round(start * RATE) :][: len(time)] = burst
        start += time[-1] + rng.uniform(0.02, 0.5)
    return wave[: seconds * RATE]
