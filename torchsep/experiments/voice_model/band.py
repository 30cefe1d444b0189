"""Playing a score with FluidSynth, and mixing its parts into stems."""

import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
from numpy.random import Generator
from scipy.signal import butter, resample_poly, sosfilt

from torchsep.experiments.instruments import Wave
from torchsep.experiments.voice_model.score import Harmony, Staff

# A tick is a millisecond. Parts are played one after another, at twice the rate so that distortion aliases less.
TICKS_PER_BEAT, GAP_SECONDS, OVERSAMPLING = 500, 1, 2
DRUM_CHANNEL, VIBRATO, ALL_SOUND_OFF = 9, 1, 120
LEVELS_DB = {"drums": -2, "bass": -2, "chords": -2, "driven": -1, "lead": -5}


def play(
    harmony: Harmony, parts: Sequence[Staff], font: Path, seconds: int, rate: int, rng: Generator
) -> dict[str, Wave]:
    """Stereo stems (channel, sample) by name."""
    slot, fast = seconds + GAP_SECONDS, OVERSAMPLING * rate
    events = [
        (round(1000 * (index * slot + time)), message)
        for index, part in enumerate(parts)
        for time, message in _perform(part, harmony.beat_seconds, seconds, rng)
    ]
    audio = _synthesise(events, font, fast)
    stems: dict[str, Wave] = defaultdict(lambda: np.zeros((2, seconds * rate)))
    side, spread = rng.choice([-1, 1]), rng.uniform(0.2, 1)
    doubled = sum(part.role == "driven" for part in parts) > 1
    for index, part in enumerate(parts):
        wave = audio[:, index * slot * fast :][:, : seconds * fast]
        wave = np.pad(wave, [(0, 0), (0, seconds * fast - wave.shape[1])])
        pan, side = side * rng.uniform(0, spread), -side
        if part.role == "driven":
            wave, pan = _amplify(wave.mean(0), fast, rng), -side * rng.uniform(0.6, 1) if doubled else pan
        if part.role in ("drums", "bass") or len(parts) == 1:
            pan = 0
        angle = (pan + 1) * np.pi / 4
        wave = resample_poly(wave, 1, OVERSAMPLING, axis=-1) * np.array([[np.cos(angle)], [np.sin(angle)]])
        name = part.role if part.role in ("drums", "bass", "driven") else f"other{index}"
        stems[name] += wave / (wave.std() or 1) * 10 ** ((LEVELS_DB[part.role] + rng.normal(0, 2)) / 20)
    return stems


def _perform(part: Staff, beat: float, seconds: int, rng: Generator) -> Iterator[tuple[float, mido.Message]]:
    """With a player's slips of time and touch, and on a lead some bends and vibrato."""
    channel, slop, touch = DRUM_CHANNEL * (part.role == "drums"), rng.uniform(0, 0.012), rng.uniform(0.7, 1.1)
    expressive = part.role == "lead" and part.program > 21 and rng.random() < 0.5
    tuning = int(rng.normal(0, 250))

    def message(kind: str, **values: int) -> mido.Message:
        return mido.Message(kind, channel=channel, **values)

    yield 0, message("program_change", program=int(part.program))
    yield 0, message("control_change", control=VIBRATO, value=int(expressive * rng.integers(70)))
    yield 0, message("pitchwheel", pitch=tuning)
    for note in part.notes:
        start = max(0.002, note.start * beat + rng.normal(0, slop))
        if start > seconds - 0.1:
            continue
        velocity = int(np.clip(127 * touch * note.velocity + rng.normal(0, 7), 20, 127))
        yield start, message("note_on", note=int(note.pitch), velocity=velocity)
        yield min(start + max(note.length * beat - 0.03, 0.03), seconds), message("note_off", note=int(note.pitch))
        if expressive and rng.random() < 0.2:
            for step, bend in enumerate(np.linspace(-rng.choice([4000, 8000]), tuning, 10)):
                yield start + 0.01 * step, message("pitchwheel", pitch=int(bend))
    yield seconds + GAP_SECONDS / 2, message("control_change", control=ALL_SOUND_OFF, value=0)


def _synthesise(events: list[tuple[int, mido.Message]], font: Path, rate: int) -> Wave:
    events = sorted(events, key=lambda event: event[0])
    waits = np.diff([tick for tick, _ in events], prepend=0).tolist()
    track = mido.MidiTrack(message.copy(time=wait) for (_, message), wait in zip(events, waits, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder) / "score.mid", Path(folder) / "sound.wav"
        mido.MidiFile(tracks=[track], ticks_per_beat=TICKS_PER_BEAT).save(score)
        options = f"-niq -R 0 -C 0 -O float -r {rate} -o synth.dynamic-sample-loading=1".split()
        subprocess.run(["fluidsynth", *options, "-F", sound, font, score], check=True, capture_output=True)
        return np.asarray(soundfile.read(sound)[0].T)


def _amplify(guitar: Wave, rate: int, rng: Generator) -> Wave:
    """A guitar amplifier: treble boost, uneven clipping, and a loudspeaker's ragged band."""
    boosted = sosfilt(butter(1, rng.uniform(200, 1200), "highpass", fs=rate, output="sos"), guitar)
    clipped = np.tanh(boosted / (boosted.std() or 1) * 10 ** rng.uniform(-0.2, 1.4) + rng.uniform(0, 0.4))
    cone = np.append(1, rng.normal(0, 0.12, 60) * np.exp(-np.arange(60) / 25))
    cabinet = butter(2, [rng.uniform(70, 150), rng.uniform(2800, 5500)], "bandpass", fs=rate, output="sos")
    return np.asarray(sosfilt(cabinet, np.convolve(clipped, cone, "same")))
