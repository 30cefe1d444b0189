"""Conversations in simulated rooms: quality beside muting, close microphones, and an hour's meeting."""

import harness  # isort: skip

import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import oaconvolve

from torchsep.experiments import meetings
from torchsep.experiments.arrays import Room, circle
from torchsep.experiments.piece import play
from torchsep.io.folders import audio_files
from torchsep.io.labels.files import LabelFile
from torchsep.io.reading import read_audio
from torchsep.metrics import diarisation_error
from torchsep.models.activity import to_ticks

RATE, Voices = harness.RATE, list[np.ndarray]


def speech_of(voices: Voices, seconds: tuple[int, ...], seed: int) -> Voices:
    """Talkers are told apart by their places, so one who says much is made of several recordings."""
    order = np.random.default_rng(seed).permutation(len(voices))
    return [np.concatenate([voices[k] for k in order[n :: len(seconds)]])[: s * RATE] for n, s in enumerate(seconds)]


def score(truth: np.ndarray, stems: np.ndarray) -> float:
    """At the first microphone. A talker who was missed gets silence."""
    return harness.matched_sdr(
        truth[:, :1], np.pad(stems[:, :1], ((0, max(0, len(truth) - len(stems))), (0, 0), (0, 0)))
    )


def quality(voices: Voices, _: Path) -> Iterator[bool]:
    found = defaultdict[str, list[list[float]]](list)
    for seed, microphones in enumerate([*meetings.ARRAYS.values()] * 2, 1000):
        tracks = meetings.take_turns(speech_of(voices, (20, 14, 10, 5), seed), seed)
        scene = meetings.before_an_array(tracks, microphones, 0.3 + 0.1 * (seed % 5), 25, seed)
        mixture, truth = scene.mixture, {f"talker {n}": spans for n, spans in enumerate(scene.spans)}
        blind, guided = harness.separate(mixture, RATE), harness.separate(mixture, RATE, spans=truth)
        turns = [to_ticks([(a, b + 0.3) for a, b in spans], mixture.shape[-1] // 160 + 1) for spans in scene.spans]
        muted = np.repeat(turns, 160, -1)[:, None, : mixture.shape[-1]] * mixture
        stems = [np.stack([mixture / 4] * 4), muted, blind.images.cpu().numpy(), guided.images.cpu().numpy()]
        figures = [*(score(scene.images, x) for x in stems), 100 * diarisation_error(blind.spans, truth).rate]
        found[{2: "2", 4: "4"}.get(len(microphones), "6 or 8")].append([*figures, len(blind.names) == 4])
    rows = {
        name: [*(f"{x:.1f}" for x in np.mean(runs, 0)[:-1]), f"{sum(x[-1] for x in runs)} of {len(runs)}"]
        for name, runs in found.items()
    }
    header = [
        "microphones",
        "doing nothing",
        "muted by the true turns",
        "auto",
        "turns given",
        "DER (%)",
        "counted right",
    ]
    harness.table("meetings", header, rows)
    _, muting, auto, _, error, _ = np.mean([run for runs in found.values() for run in runs], 0)
    yield harness.verdict("meetings, dB over muting by the true turns", auto - muting, at_least=5)
    yield harness.verdict("meetings, diarisation error in percent", error, at_most=10)


def close(voices: Voices, _: Path) -> Iterator[bool]:
    band, rows = np.stack([part / part.std() for part in play(RATE, 5).values()]), {}
    for name, tracks, metres, apart in (
        ("2 talkers, 20 cm", meetings.take_turns(speech_of(voices, (20, 10), 1), 1), 0.2, 1.0),
        ("4 talkers, 20 cm", meetings.take_turns(speech_of(voices, (16, 12, 8, 4), 2), 2), 0.2, 0.9),
        ("synthesised band, 50 cm", band, 0.5, 1.2),
        ("synthesised band, 25 cm", band, 0.25, 1.2),
    ):
        scene = meetings.close_up(tracks, metres, apart, 0.5, len(name))
        truth = np.stack([image[n] for n, image in enumerate(scene.images)])
        cleaned = harness.separate(scene.mixture, RATE, "close-mics", mono=True).images[:, 0].cpu().numpy()
        before, after = (
            10 * np.log10((truth**2).sum(-1) / ((truth - x) ** 2).sum(-1)) for x in (scene.mixture, cleaned)
        )
        rows[name] = [f"{x:.1f}" for x in (before.mean(), after.mean(), (after - before).min())]
        yield harness.verdict(f"{name}: the least gain of a track, dB", (after - before).min(), at_least=0)
    harness.table(
        "close-mics", ["sources, and their microphones' distance", "untouched", "close-mics", "least gain"], rows
    )


def write_hour(path: Path, voices: Voices, channels: int, minutes: int) -> dict[str, list[tuple[float, float]]]:
    """Three talkers, and a fourth who speaks for five seconds in the middle. Returns their spans."""
    room, rng = Room.random(circle(channels, 0.05), 0.45, channels), np.random.default_rng(0)
    responses = [room.response(degrees, 1.3, who) for who, degrees in enumerate((-100, -20, 60, 150))]
    responses = [response / np.linalg.norm(response[0]) for response in responses]
    noise, truth = room.diffuse_noise(7 * RATE), defaultdict[str, list[tuple[float, float]]](list)
    with soundfile.SoundFile(path, "w", RATE, channels, "PCM_16") as file:
        for minute in range(minutes):
            seconds = (20, 16, 12, 5) if minute == minutes // 2 else (24, 18, 12)
            tracks = meetings.take_turns(speech_of(voices, seconds, minute), minute)[:, : 60 * RATE]
            sound = 0.05 * np.tile(np.roll(noise, rng.integers(RATE), -1), 9)[:, : 60 * RATE]
            for who, track in enumerate(tracks):
                image = oaconvolve(track[None], responses[who], axes=-1)[:, : 60 * RATE]
                sound[:, : image.shape[-1]] += image
                truth[str(who)] += [(a + 60 * minute, b + 60 * minute) for a, b in meetings.spoken_spans(track)]
            file.write((0.02 * (sound + 0.01 * rng.standard_normal(sound.shape)).T).clip(-1, 1))
    return truth


def hour(voices: Voices, folder: Path, minutes: int = 60) -> Iterator[bool]:
    rows = {}
    for channels, least in ((4, 10), (8, 4)):
        truth = write_hour(folder / "hour.wav", voices, channels, minutes)
        peak, seconds = harness.run_command("separate", folder / "hour.wav", "-o", folder)
        turns, stems = LabelFile.read(folder / "hour/turns.rttm", "hour").speakers, len([*folder.glob("hour/*.wav")])
        error = 100 * diarisation_error(turns, truth).rate
        rare = min(diarisation_error({name: spans}, {"": truth["3"]}).rate for name, spans in turns.items())
        rows[str(channels)] = f"{60 * minutes / seconds:.1f}", peak, str(stems), f"{error:.1f}", f"{100 * rare:.0f}"
        yield harness.verdict(
            f"an hour on {channels} microphones, times real time", 60 * minutes / seconds, at_least=least
        )
        yield harness.verdict(f"an hour on {channels} microphones, peak GB", peak, at_most=2)
        yield harness.verdict(f"an hour on {channels} microphones, stems over or under 4", abs(stems - 4), at_most=0)
    header = ["microphones", "times real time", "peak (GB)", "stems", "DER (%)", "DER of the fourth talker (%)"]
    harness.table("meeting-hour", header, rows)


def main() -> int:
    parts = {part.__name__: part for part in (quality, close, hour)}
    parser = harness.parser(__doc__)
    parser.add_argument("speech", type=Path, help="a folder of mono recordings at 16 kHz, eight minutes in all")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    voices = [(x - x.mean()) / x.std() for x in (read_audio(path)[0][0] for path in audio_files([arguments.speech]))]
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        met = [verdict for name in arguments.only for verdict in parts[name](voices, Path(folder))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
