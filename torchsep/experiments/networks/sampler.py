"""Playing drums and bass from recordings of single hits and notes."""

import functools
import re
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks import score
from torchsep.experiments.networks.score import Stroke
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample

# For each General MIDI drum: the starts of the names of files that will do, its level in decibels, and its pan.
PIECES = {
    score.KICK: ("Kdrum", 0, 0),
    score.SNARE: ("Snare1 Snare2", 0, 0),
    score.SIDE_STICK: ("SnareRest", -3, 0),
    score.CLOSED_HAT: ("HihatClosed", -12, 0.4),
    score.OPEN_HAT: ("HihatOpen", -12, 0.4),
    score.CRASH: ("Crash China", -9, -0.4),
    score.RIDE: ("Ride", -14, -0.3),
    **{pitch: (f"Tom{min(n, 3) + 1}", -3, 0.5 - 0.2 * n) for n, pitch in enumerate(score.TOMS)},
}
STAND_INS = {39: score.SNARE, 40: score.SNARE, 57: score.CRASH, score.TAMBOURINE: score.RIDE}
NOTE_NAMES = ("c", "db", "d", "eb", "e", "f", "gb", "g", "ab", "a", "bb", "b")


def drums(strokes: list[Stroke], folder: Path, samples: int, rate: int, rng: Generator) -> Wave:
    """(2, sample), on a kit that is tuned, damped and balanced anew. Files are named PIECE_N, from soft to hard."""
    wave, kit, side = np.zeros((2, samples + 4 * rate)), dict[int, list[Wave]](), rng.choice([-1, 1])
    for stroke in strokes:
        piece = STAND_INS.get(stroke.pitch, stroke.pitch if stroke.pitch in PIECES else score.CLOSED_HAT)
        if piece not in kit:
            starts, decibels, pan = PIECES[piece]
            names = {path.stem.partition("_")[0] for path in folder.iterdir()}
            name = rng.choice(sorted(name for name in names if name.startswith(tuple(starts.split()))))
            tuning, decay = 2 ** (rng.uniform(-3, 4) / 12), np.exp(rng.uniform(np.log(0.08), np.log(3)))
            gains = 10 ** (rng.normal(decibels, 3) / 20) * (1 + side * pan * rng.random() * np.array([[1], [-1]]))
            hits = [_tuned(path, rate, tuning) for path in sorted(folder.glob(f"{name}_*"))]
            decay = decay if piece in (score.KICK, score.SNARE, *score.TOMS) else 4 * decay
            kit[piece] = [gains * hit * np.exp(-np.arange(hit.shape[-1]) / (decay * rate)) for hit in hits]
        layer = np.clip(stroke.velocity + rng.normal(0, 0.15), 0, 0.99) * len(kit[piece])
        hit, start = kit[piece][int(layer)], round(stroke.start * rate)
        wave[:, start : start + hit.shape[-1]] += stroke.velocity**2 * hit
    return wave[:, :samples]


def bass(strokes: list[Stroke], folder: Path, samples: int, rate: int, rng: Generator) -> Wave:
    """(1, sample). Files are named by their written note, an octave above its sound, and by f or p: e2_f."""
    wave, touch, detuning = np.zeros((1, samples + 8 * rate)), rng.choice(["f", "p"]), rng.normal(0, 0.08)
    notes = {_pitch_of(path): path for path in folder.glob(f"*_{touch}.*")}
    damping, release = rng.choice([0, rng.uniform(0, 6)]), rng.uniform(0.01, 0.06)
    played: dict[int, Wave] = {}
    for stroke in strokes:
        if stroke.pitch not in played:
            nearest = min(notes, key=lambda pitch: abs(pitch - stroke.pitch) + 2 * rng.random())
            played[stroke.pitch] = _tuned(notes[nearest], rate, 2 ** ((stroke.pitch - nearest + detuning) / 12))
        note = played[stroke.pitch][:, : round((stroke.stop - stroke.start + 4 * release) * rate)]
        time, start = np.arange(note.shape[-1]) / rate, round(stroke.start * rate)
        envelope = np.exp(-damping * time - (time - stroke.stop + stroke.start).clip(0) / release)
        wave[:, start : start + len(time)] += stroke.velocity * note * envelope
    return wave[:, :samples]


def _pitch_of(path: Path) -> int:
    name, octave = re.findall(r"([a-g]b?)(\d)", path.stem)[0]
    return 12 * int(octave) + NOTE_NAMES.index(name)


def _tuned(path: Path, rate: int, factor: float) -> Wave:
    audio, own_rate = _read(path)
    return resample(audio, round(own_rate * factor, -1), rate).numpy()


@functools.cache
def _read(path: Path) -> tuple[torch.Tensor, int]:
    """At a peak of 1, and faded out where the file was cut."""
    audio, rate = read_audio(path)
    fade = np.linspace(6, 0, audio.shape[-1]).clip(0, 1)
    return torch.from_numpy(audio * fade / np.abs(audio).max()).float(), rate
