"""Playing a score with FluidSynth and with recorded samples, and mixing its parts into stems."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
from numpy.random import Generator
from scipy.signal import butter, fftconvolve, sosfilt

from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks import leads, sampler
from torchsep.experiments.networks.score import SUSTAINED_LEADS, Harmony, Staff, Stroke, perform
from torchsep.experiments.networks.vocoder import FRAMES_PER_SECOND

# A tick is a millisecond. Parts are played one after another.
TICKS_PER_BEAT, GAP_SECONDS = 500, 1
DRUM_CHANNEL, EXPRESSION, ALL_SOUND_OFF = 9, 11, 120
# The controllers that set the range of the pitch wheel to this many semitones.
BEND_SEMITONES = 12
BEND_RANGE = ((101, 0), (100, 0), (6, BEND_SEMITONES))
LEVELS_DB = {"drums": -2, "bass": -2, "chords": -2, "driven": -1, "lead": -3}
# The chance that a part is not played by FluidSynth.
OWN_SOUND = {"drums": 0.55, "bass": 0.45, "lead": 0.35}
Event = tuple[float, mido.Message]


def play(
    harmony: Harmony, parts: Sequence[Staff], font: Path, samples: Path | None, seconds: int, rate: int, rng: Generator
) -> dict[str, Wave]:
    """Stems (channel, sample) by name. The folder `samples` holds drums/ and bass/."""
    strokes = [perform(part, harmony.beat_seconds, seconds, rng) for part in parts]
    played = [(part, own) for part, own in zip(parts, strokes, strict=True) if own]
    sampled = [samples is not None and rng.random() < OWN_SOUND.get(part.role, 0) for part, _ in played]
    rendered = iter(_render([x for x, own in zip(played, sampled, strict=True) if not own], font, seconds, rate, rng))
    stems: dict[str, Wave] = {}
    side, spread = rng.choice([-1, 1]), rng.uniform(0.2, 1)
    doubled = sum(part.role == "driven" for part in parts) > 1
    for (part, own), is_sampled in zip(played, sampled, strict=True):
        wave = _own_sound(part, own, samples, seconds, rate, rng) if samples and is_sampled else next(rendered)
        pan, side = side * rng.uniform(0, spread), -side
        if part.role == "driven":
            wave, pan = _amplify(wave.mean(0), rate, rng), -side * rng.uniform(0.6, 1) if doubled else pan
        if part.role in ("bass", "lead"):
            wave = wave.mean(0, keepdims=True)
        elif part.role != "drums":
            angle = (pan * (len(parts) > 1) + 1) * np.pi / 4
            wave = wave * np.array([[np.cos(angle)], [np.sin(angle)]])
        name = part.role if part.role in ("drums", "bass", "lead") else "other"
        stems[name] = stems.get(name, 0) + wave / (wave.std() or 1) * 10 ** (rng.normal(LEVELS_DB[part.role], 3) / 20)
    return stems


def _own_sound(part: Staff, strokes: list[Stroke], samples: Path, seconds: int, rate: int, rng: Generator) -> Wave:
    if part.role == "lead":
        return leads.synthesised(strokes, seconds, rate, rng)
    instrument = sampler.drums if part.role == "drums" else sampler.bass
    return instrument(strokes, samples / part.role, seconds * rate, rate, rng)


def _render(
    parts: Sequence[tuple[Staff, list[Stroke]]], font: Path, seconds: int, rate: int, rng: Generator
) -> list[Wave]:
    """Each part in stereo."""
    slot = seconds + GAP_SECONDS
    events = [
        (round(1000 * (index * slot + time)), message)
        for index, (part, strokes) in enumerate(parts)
        for time, message in _messages(part, strokes, seconds, rng)
    ]
    audio = _synthesise(events, font, rate) if events else np.zeros((2, 0))
    audio = np.pad(audio, [(0, 0), (0, slot * rate)])
    return [audio[:, index * slot * rate :][:, : seconds * rate] for index in range(len(parts))]


def _messages(part: Staff, strokes: list[Stroke], seconds: int, rng: Generator) -> Iterator[Event]:
    channel = DRUM_CHANNEL * (part.role == "drums")

    def message(kind: str, **values: int) -> mido.Message:
        return mido.Message(kind, channel=channel, **values)

    def bend(semitones: float) -> mido.Message:
        return message("pitchwheel", pitch=int(np.clip(8192 * semitones / BEND_SEMITONES, -8192, 8191)))

    yield 0, message("program_change", program=int(part.program))
    for control, value in (*BEND_RANGE, (EXPRESSION, 127)):
        yield 0, message("control_change", control=control, value=value)
    yield 0, bend(rng.normal(0, 0.06))
    for stroke in strokes:
        yield stroke.start, message("note_on", note=stroke.pitch, velocity=round(127 * stroke.velocity))
        yield stroke.stop, message("note_off", note=stroke.pitch)
    if part.role == "lead" and part.program in SUSTAINED_LEADS and rng.random() < 0.75:
        written, played, level = leads.contours(strokes, seconds, rng)
        for frame in range(0, len(level), 2):
            loudness = int(np.clip(60 + 70 * level[frame], 0, 127))
            yield frame / FRAMES_PER_SECOND, bend(float(np.clip(played[frame] - written[frame], -3, 3)))
            yield frame / FRAMES_PER_SECOND, message("control_change", control=EXPRESSION, value=loudness)
    yield seconds + GAP_SECONDS / 2, message("control_change", control=ALL_SOUND_OFF, value=0)


def _synthesise(events: list[tuple[int, mido.Message]], font: Path, rate: int) -> Wave:
    events, track, now = sorted(events, key=lambda event: event[0]), mido.MidiTrack(), 0
    for tick, message in events:
        message.time, now = tick - now, tick
        track.append(message)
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
    return np.asarray(sosfilt(cabinet, fftconvolve(clipped, cone, "same")))
