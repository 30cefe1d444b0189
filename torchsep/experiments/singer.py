"""A synthesised singer or talker, and backing tracks to sing over. Each seed gives another voice, key and tempo."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from torchsep.experiments import instruments
from torchsep.experiments.instruments import Wave

MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])
# The first three formants in hertz of a, e, i, o and u.
VOWELS = np.array([[750, 1200, 2600], [480, 1900, 2600], [310, 2200, 2950], [470, 820, 2700], [340, 750, 2400]])
BANDWIDTHS = (110, 130, 180)
CONTROL_RATE = 200


def sing(seconds: float, rate: int, seed: int, pause: float = 1.0) -> Wave:
    """Phrases of sliding notes with vibrato, vowels and consonants, with rests of about `pause` seconds between."""
    rng, (key, beat) = np.random.default_rng([seed, 1]), _key_and_beat(seed)
    steps, samples = round(seconds * CONTROL_RATE) + 1, round(seconds * rate)
    lowest, tract = key + rng.choice([48, 55, 60]) // 12 * 12 - 3, rng.uniform(0.9, 1.2)
    notes, levels, hisses, vowels = (
        np.full(steps, float(lowest)),
        np.zeros(steps),
        np.zeros(steps),
        np.zeros(steps, int),
    )
    time, degree = pause * rng.uniform(0.5, 1.5), 4
    while time < seconds:
        for _ in range(rng.integers(4, 9)):
            degree, length = int(np.clip(degree + rng.integers(-2, 3), 0, 9)), beat * rng.choice([0.5, 0.5, 1, 1, 2])
            start, stop = round(time * CONTROL_RATE), round((time + length) * CONTROL_RATE)
            notes[start:], vowels[start:] = lowest + 3 + _scale(degree), rng.integers(len(VOWELS))
            levels[start:stop] = rng.uniform(0.6, 1)
            if rng.random() < 0.4:  # a consonant, and a scoop up to the note
                levels[start : start + 12], hisses[start : start + 12] = 0, rng.uniform(0.05, 0.25)
                notes[start : start + 22] -= rng.uniform(0.5, 2)
            time += length
        time += pause * rng.uniform(0.5, 1.5)
    clock = np.arange(steps) / CONTROL_RATE
    wander = gaussian_filter1d(rng.standard_normal(steps), 10)
    notes = (
        gaussian_filter1d(notes, 6) + rng.uniform(0.1, 0.4) * np.sin(2 * np.pi * rng.uniform(5, 6.5) * clock) + wander
    )
    return _vocalise(notes, levels, hisses, vowels, tract, samples, rate, rng)


def speak(seconds: float, rate: int, seed: int) -> Wave:
    """Phrases of syllables without meaning, on a pitch that rises and falls."""
    rng, steps = np.random.default_rng([seed, 3]), round(seconds * CONTROL_RATE) + 1
    usual, tract, start = rng.uniform(44, 57), rng.uniform(0.9, 1.15), 20
    notes, levels, hisses, vowels = np.full(steps, usual), np.zeros(steps), np.zeros(steps), np.zeros(steps, int)
    while start < steps:
        for fallen in np.linspace(-2, 2, rng.integers(5, 12)):
            gap, length = int(rng.integers(6, 16)), int(rng.integers(18, 45))
            notes[start:], vowels[start:] = usual - fallen + rng.normal(0, 2), rng.integers(len(VOWELS))
            hisses[start : start + gap] = rng.uniform(0.05, 0.2) * (rng.random() < 0.5)
            levels[start + gap : start + gap + length] = rng.uniform(0.5, 1)
            start += gap + length
        start += int(rng.integers(30, 70))
    return _vocalise(gaussian_filter1d(notes, 12), levels, hisses, vowels, tract, round(seconds * rate), rate, rng)


def _vocalise(
    notes: Wave, levels: Wave, hisses: Wave, vowels: np.ndarray, tract: float, samples: int, rate: int, rng: Generator
) -> Wave:
    """A voice at unit power, from its MIDI pitch, its levels of tone and hiss, and its vowel, at the CONTROL_RATE."""
    clock = np.arange(len(notes)) / CONTROL_RATE
    hertz, formants = 440 * 2 ** ((notes - 69) / 12), gaussian_filter1d(tract * VOWELS[vowels], 5, axis=0)

    def audible(control: Wave) -> Wave:
        return np.interp(np.arange(samples) / rate, clock, control)

    phase, tone = 2 * np.pi * np.cumsum(audible(hertz)) / rate, np.zeros(samples)
    for order in range(1, int(min(5000, 0.48 * rate) / hertz.min()) + 1):
        partial = order * hertz
        resonance = (1 / np.hypot(1, (partial[:, None] - formants) / BANDWIDTHS)).sum(1)
        tone += audible(resonance * (partial < 0.48 * rate) / order**0.9) * np.sin(order * phase)
    hiss = sosfilt(butter(2, min(3000, 0.3 * rate), "highpass", fs=rate, output="sos"), rng.standard_normal(samples))
    voice = (tone + 0.01 * hiss) * audible(gaussian_filter1d(levels, 3)) + hiss * audible(gaussian_filter1d(hisses, 2))
    return voice / (voice.std() or 1)


def accompany(seconds: float, rate: int, seed: int) -> dict[str, Wave]:
    """Piano, bass and drums that repeat four bars in the key and tempo of that seed's singer, at unit power in all."""
    rng, (key, beat) = np.random.default_rng([seed, 2]), _key_and_beat(seed)
    samples, roots = round(seconds * rate), [0, *rng.choice([1, 3, 4, 5], 3)]
    parts = {name: np.zeros(samples) for name in ("piano", "bass", "drums")}
    strums, kicks = (np.flatnonzero(np.append(True, rng.random(7) < share)) / 2 for share in (0.35, 0.2))

    def add(name: str, beats: float, note: Wave) -> None:
        start = round(beats * beat * rate)
        parts[name][start : start + len(note)] += rng.uniform(0.7, 1) * note[: max(0, samples - start)]

    for bar in range(int(seconds / beat / 4) + 1):
        root = roots[bar % 4]
        for first, length in zip(strums, np.diff(strums, append=4), strict=True):
            for third in range(3):
                note = instruments.piano(48 + key + _scale(root + 2 * third), length * beat, rate, rng)
                add("piano", 4 * bar + first, note)
        for first, length in zip(kicks, np.diff(kicks, append=4), strict=True):
            add("bass", 4 * bar + first, instruments.bass(28 + (key + _scale(root)) % 12, length * beat, rate, rng))
            add("drums", 4 * bar + first, instruments.kick(0.3, rate, rng))
        for eighth in range(8):
            drum = instruments.snare if eighth % 4 == 2 else instruments.hi_hat
            add("drums", 4 * bar + eighth / 2, drum(0.2, rate, rng))
    parts = {name: part / part.std() * rng.uniform(0.5, 1) for name, part in parts.items()}
    level = np.sum(list(parts.values()), axis=0).std()
    return {name: part / level for name, part in parts.items()}


def _key_and_beat(seed: int) -> tuple[int, float]:
    rng = np.random.default_rng([seed, 0])
    return int(rng.integers(12)), rng.uniform(0.42, 0.7)


def _scale(degree: int) -> int:
    return int(12 * (degree // 7) + MAJOR[degree % 7])
