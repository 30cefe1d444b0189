"""Random songs as notes: a key, a tempo, chords, and the parts of a band that plays them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10))
# General MIDI programs, counted from 0. Those that imitate voices are left out.
KITS = (0, 0, 8, 16, 16, 24, 25, 32, 40)
BASSES = (32, 33, 33, 34, 35, 36, 38, 39, 43)
STRUMMED = (24, 25, 25, 25, 25, 26, 27, 27, 105)
DRIVEN = (27, 27, 25, 26, 28, 29, 30)
KEYBOARDS = (0, 0, 0, 1, 2, 3, 4, 5, 7, 16, 17, 18, 61, 62, 81, 90)
PICKED = (0, 0, 4, 8, 11, 12, 15, 24, 24, 25, 25, 25, 26, 27, 27, 45, 46, 80, 81, 105)
HELD = (16, 17, 18, 19, 20, 21, 44, 48, 48, 49, 50, 51, 60, 61, 63, 88, 89, 90, 92, 95)
SUSTAINED_LEADS = (
    *(22, 26, 27, 29, 30, 40, 40, 40, 41, 42, 56, 57, 59, 60, 64, 65, 65, 66, 66),
    *(68, 69, 70, 71, 71, 73, 73, 74, 75, 77, 78, 79, 80, 81, 110),
)
LEADS = (0, 11, 24, 25, 48, *SUSTAINED_LEADS)
KICK, SNARE, CLOSED_HAT, OPEN_HAT, CRASH, RIDE, TAMBOURINE, SHAKER = 36, 38, 42, 46, 49, 51, 54, 70
SIDE_STICK, TOMS = 37, (50, 48, 47, 45, 43, 41)


class Note(NamedTuple):
    start: float  # in beats
    length: float
    pitch: int
    velocity: float  # from 0 to 1


class Stroke(NamedTuple):
    """A note as it is played."""

    start: float  # in seconds
    stop: float
    pitch: int
    velocity: float


@dataclass(frozen=True)
class Staff:
    role: Literal["drums", "bass", "chords", "driven", "lead"]
    program: int
    notes: list[Note]


@dataclass(frozen=True)
class Harmony:
    """What the band and the singer share. Degrees count steps of the scale from the key's lowest tonic."""

    key: int
    scale: tuple[int, ...]
    beat_seconds: float
    beats: int
    chord_beats: int
    roots: tuple[int, ...]

    @staticmethod
    def draw(seconds: float, rng: Generator) -> "Harmony":
        beat, roots = 60 / rng.uniform(65, 175), rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 6], rng.choice([2, 4, 4, 8]))
        scale, chord_beats = SCALES[rng.integers(len(SCALES))], int(rng.choice([2, 4, 4, 8]))
        return Harmony(int(rng.integers(12)), scale, beat, math.ceil(seconds / beat), chord_beats, tuple(roots))

    def pitch(self, degree: int) -> int:
        return int(self.key + 12 * (degree // 7) + self.scale[degree % 7])

    def root(self, beat: float) -> int:
        return int(self.roots[int(beat // self.chord_beats) % len(self.roots)])

    def chord(self, beat: float, low: int, high: int, steps: tuple[int, ...] = (0, 2, 4)) -> list[int]:
        """The MIDI pitches from `low` up to `high` of the chord that sounds at this beat."""
        classes = {self.pitch(self.root(beat) + step) % 12 for step in steps}
        return [pitch for pitch in range(low, high) if pitch % 12 in classes]

    def step(self, degree: int, beat: float, centre: float, rng: Generator) -> int:
        """A melody's next degree: near the last, near the `centre` pitch, and more often in the chord."""
        choices = np.arange(degree - 4, degree + 5)
        chances = np.exp(
            -np.abs(choices - degree) / 1.3 - ((np.array([*map(self.pitch, choices.tolist())]) - centre) / 6) ** 2
        )
        chances *= np.where(np.isin((choices - self.root(beat)) % 7, (0, 2, 4)), 2, 1)
        return int(rng.choice(choices, p=chances / chances.sum()))

    def degree_near(self, pitch: float) -> int:
        return round((pitch - self.key) * 7 / 12)


def arrange(harmony: Harmony, rng: Generator) -> list[Staff]:
    """A rock band, a pop band, an ensemble without drums, or one or two instruments alone."""
    style = rng.choice(["rock", "pop", "ensemble", "solo"], p=[0.4, 0.38, 0.08, 0.14])
    parts = []
    if style in ("rock", "pop"):
        parts.append(Staff("drums", rng.choice(KITS), list(_drums(harmony, rng))))
    if style != "solo":
        parts.append(Staff("bass", rng.choice(BASSES), list(_bass(harmony, rng))))
    if style == "rock":
        riff = list(_power_chords(harmony, rng) if rng.random() < 0.65 else _strums(harmony, rng))
        parts += [Staff("driven", rng.choice(DRIVEN), riff) for _ in range(rng.choice([1, 2, 2]))]
    players = ((_strums, STRUMMED), (_comping, KEYBOARDS), (_arpeggios, PICKED), (_pad, HELD))
    chances = {"solo": [0.45, 0.2, 0.33, 0.02], "ensemble": [0.2, 0.15, 0.25, 0.4]}.get(style, [0.3, 0.22, 0.23, 0.25])
    for index in rng.choice(4, rng.integers(*{"rock": (0, 3), "solo": (1, 3)}.get(style, (1, 4))), p=chances):
        play, programs = players[index]
        parts.append(Staff("chords", rng.choice(programs), list(play(harmony, rng))))
    if rng.random() < 0.5:
        parts.append(Staff("lead", rng.choice(LEADS), list(_lead(harmony, rng))))
    return parts


def perform(part: Staff, beat_seconds: float, seconds: float, rng: Generator) -> list[Stroke]:
    """With a player's slips of time and touch."""
    slop, touch, strokes = rng.uniform(0, 0.012), rng.uniform(0.7, 1.1), []
    for note in part.notes:
        if (start := max(0.002, note.start * beat_seconds + rng.normal(0, slop))) < seconds - 0.1:
            stop = min(start + max(note.length * beat_seconds - 0.03, 0.03), seconds)
            velocity = float(np.clip(touch * note.velocity + rng.normal(0, 0.055), 0.16, 1))
            strokes.append(Stroke(start, stop, int(note.pitch), velocity))
    return strokes


def _rhythm(harmony: Harmony, grid: float, density: float, rng: Generator) -> Iterator[tuple[float, float]]:
    """Starts and lengths: one bar's pattern, repeated with a few changes."""
    slots = np.arange(0, 4, grid)
    pattern = rng.random(len(slots)) < density
    bars = [(pattern ^ (rng.random(len(slots)) < 0.08)) for _ in range(0, harmony.beats, 4)]
    starts = np.arange(len(bars) * len(slots)) * grid
    starts = starts[np.concatenate(bars) | (starts % harmony.chord_beats == 0)]
    return zip(starts, np.diff(starts, append=4 * len(bars)), strict=True)


def _grid(harmony: Harmony, rng: Generator) -> float:
    return float(rng.choice([0.5, 0.5, 0.25, 1 / 3] if harmony.beat_seconds > 0.5 else [0.5, 0.5, 0.5, 1]))


def _drums(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    cymbal = rng.choice([CLOSED_HAT, CLOSED_HAT, OPEN_HAT, RIDE, CRASH, TAMBOURINE, SHAKER])
    snare, loudness = rng.choice([SNARE, SNARE, SNARE, 40, 40, SIDE_STICK, 39]), rng.uniform(0.4, 0.9)
    yield from (Note(start, 0.25, KICK, 0.9) for start, _ in _rhythm(harmony, 0.5, 0.35, rng) if start % 2 != 1)
    for start in np.arange(0, harmony.beats, _grid(harmony, rng)):
        yield Note(start, 0.25, cymbal, loudness * (0.75 if start % 1 else 1))
    every, ghosts = rng.choice([1, 2, 2, 2, 4]), rng.choice([0, 0, 0.1, 0.4])
    for beat in range(harmony.beats):
        if beat % every == every // 2:
            yield Note(beat + (every == 1) / 2, 0.25, snare, 0.95)
        yield from (Note(beat + late, 0.25, snare, 0.4) for late in (0.25, 0.75) if rng.random() < ghosts)
        if beat % 8 == 0 and rng.random() < 0.6:
            yield Note(beat, 1, rng.choice([CRASH, 57]), 0.9)
        if beat % 8 > 5 and rng.random() < 0.4:
            yield from (Note(beat + sixteenth / 4, 0.25, rng.choice([SNARE, *TOMS]), 0.85) for sixteenth in range(4))


def _bass(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, walks, legato = int(rng.integers(26, 40)), rng.choice([0, 0.2, 0.7]), rng.uniform(0.6, 1)
    for start, length in _rhythm(harmony, 0.5, rng.uniform(0.05, 1.1), rng):
        choices = (
            harmony.chord(start, low, low + 19) if rng.random() < walks else harmony.chord(start, low, 99, (0,))[:1]
        )
        yield Note(start, length * legato, rng.choice(choices), 0.85)


def _strums(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, grid, sweep = int(rng.integers(40, 54)), _grid(harmony, rng), rng.uniform(0.003, 0.015) / harmony.beat_seconds
    for start, length in _rhythm(harmony, grid, rng.uniform(0.3, 1), rng):
        strings = harmony.chord(start, low, low + 28)
        strings, upward = [strings[0], *strings[2:]], round(start / grid) % 2
        for order, pitch in enumerate(strings[:1:-1] if upward else strings):
            yield Note(start + order * sweep, length, pitch, 0.6 if upward else 0.8)


def _power_chords(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, muted = int(rng.integers(36, 48)), rng.choice([0, 0, 0.5, 0.9])
    for start, length in _rhythm(harmony, _grid(harmony, rng), rng.uniform(0.1, 1.1), rng):
        root, held = harmony.chord(start, low, 99, (0,))[0], 0.5 if rng.random() < muted else 1
        yield from (Note(start, length * held, root + interval, 0.9) for interval in (0, 7, 12))


def _comping(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, steps = int(rng.integers(48, 66)), ((0, 2, 4), (0, 2, 4, 6), (0, 1, 2, 4))[rng.integers(3)]
    legato = rng.choice([0.4, 0.9, 1, 1])
    for start, length in _rhythm(harmony, rng.choice([0.5, 1]), rng.uniform(0.1, 1), rng):
        for pitch in harmony.chord(start, low, low + int(rng.integers(11, 18)), steps):
            yield Note(start, length * legato, pitch, 0.7)
        if start % harmony.chord_beats == 0:
            yield Note(start, harmony.chord_beats, harmony.chord(start, low - 18, 99, (0,))[0], 0.7)


def _arpeggios(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, order, rings = int(rng.integers(40, 64)), rng.integers(0, 7, 8), rng.random() < 0.75
    for index, (start, length) in enumerate(_rhythm(harmony, _grid(harmony, rng), rng.uniform(0.6, 1.1), rng)):
        pitches = harmony.chord(start, low, low + 26, (0, 2, 4) if rng.random() < 0.85 else (0, 1, 3, 5))
        until = harmony.chord_beats - start % harmony.chord_beats if rings else length
        yield Note(start, until, pitches[order[index % 8] % len(pitches)], 0.75)


def _pad(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    low, span = int(rng.integers(45, 70)), int(rng.integers(8, 26))
    for start in range(0, harmony.beats, harmony.chord_beats):
        yield from (Note(start, harmony.chord_beats, pitch, 0.7) for pitch in harmony.chord(start, low, low + span))


def _lead(harmony: Harmony, rng: Generator) -> Iterator[Note]:
    centre, rests = rng.uniform(52, 80), rng.uniform(0, 0.3)
    degree = harmony.degree_near(centre)
    for start, length in _rhythm(harmony, _grid(harmony, rng), rng.uniform(0.1, 0.7), rng):
        degree = harmony.step(degree, start, centre, rng)
        if rng.random() > rests:
            yield Note(start, 0.97 * length, harmony.pitch(degree), 0.8)
