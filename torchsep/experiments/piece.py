"""A short piece for four synthesised instruments, and its stereo mix."""

import numpy as np

from torchsep.experiments import instruments
from torchsep.experiments.instruments import Wave

BEAT_SECONDS = 0.55
# A bar each of A minor, F, C and G: the bass note and the piano's chord, as MIDI pitches.
BARS = ((33, (57, 60, 64)), (29, (57, 60, 65)), (36, (55, 60, 64)), (31, (55, 59, 62)))
# (beat, beats, pitch)
MELODY = (
    (0.5, 0.5, 76), (1, 1, 81), (2, 0.5, 79), (2.5, 1.5, 76),
    (4.5, 0.5, 77), (5, 1, 81), (6, 0.5, 84), (6.5, 1.25, 81),
    (8, 1.5, 79), (9.5, 0.5, 76), (10, 0.5, 74), (10.5, 1.25, 72),
    (12, 1, 74), (13, 0.5, 79), (13.5, 0.5, 77), (14, 2.5, 74),
)  # fmt: skip
# Degrees from hard left (0) to hard right (90), in that order.
PANS = {"piano": 8, "bass": 33, "drums": 57, "flute": 82}


def play(rate: int, seed: int = 0) -> dict[str, Wave]:
    """The four parts, mono and equally loud, left to right."""
    rng = np.random.default_rng(seed)
    parts = {name: np.zeros(round((4 * len(BARS) + 1) * BEAT_SECONDS * rate)) for name in PANS}

    def add(name: str, beat: float, note: Wave) -> None:
        # Players are never quite on time, nor equally loud.
        start = round((beat * BEAT_SECONDS + rng.uniform(0, 0.012)) * rate)
        parts[name][start : start + len(note)] += rng.uniform(0.8, 1) * note

    for bar, (root, chord) in enumerate(BARS):
        for beat, beats in ((0, 1.4), (1.5, 0.9), (3, 0.9)):
            for pitch in chord:
                add("piano", 4 * bar + beat, instruments.piano(pitch, beats * BEAT_SECONDS, rate, rng))
        for beat, beats, step in ((0, 1.4, 0), (1.5, 0.45, 0), (2, 0.95, 7), (3, 0.9, 12)):
            add("bass", 4 * bar + beat, instruments.bass(root + step, beats * BEAT_SECONDS, rate, rng))
        for drum, hits in ((instruments.kick, (0, 2, 2.5)), (instruments.snare, (1, 3))):
            for beat in hits:
                add("drums", 4 * bar + beat, drum(0.35, rate, rng))
        for eighth in range(8):
            add("drums", 4 * bar + eighth / 2, instruments.hi_hat(0.2, rate, rng))
    for beat, beats, pitch in MELODY:
        add("flute", beat, instruments.flute(pitch, beats * BEAT_SECONDS, rate, rng))
    return {name: part / part.std() for name, part in parts.items()}


def panned(part: Wave, degrees: float) -> Wave:
    """(2, sample), from hard left at 0 degrees to hard right at 90."""
    angle = np.radians(degrees)
    return np.outer([np.cos(angle), np.sin(angle)], part)


def stereo_images(rate: int, seed: int = 0) -> dict[str, Wave]:
    """Each part as it sounds in the mix, (channel, sample). Their sum peaks at 0.9."""
    images = {name: panned(part, PANS[name]) for name, part in play(rate, seed).items()}
    peak = np.abs(np.sum(list(images.values()), axis=0)).max()
    return {name: 0.9 * image / peak for name, image in images.items()}
