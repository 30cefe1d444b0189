"""Talkers before arrays in simulated rooms: eight microphones, noise, a talker who moves, and separate recorders."""

import harness  # isort: skip

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import yaml
from scipy.signal import resample

from torchsep.config.catalogue import builtin_file
from torchsep.experiments.arrays import Room, line
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio

RATE, ANGLES = harness.RATE, (-50, -10, 45, 20)


def images_of(room: Room, speech: np.ndarray, count: int, seconds: int, turn: float = 0) -> np.ndarray:
    """(source, channel, sample) at a power of 1. The second talker moves by `turn` degrees."""
    voices = [np.resize(np.roll(speech, -n * len(speech) // count), seconds * RATE) for n in range(count)]
    images = np.stack([room.image(x, ANGLES[n], 1.2, n, turn * (n == 1)) for n, x in enumerate(voices)])
    return images / images.std((1, 2), keepdims=True)


def heard(images: np.ndarray) -> np.ndarray:
    return images.sum(0) + 0.01 * np.random.default_rng(0).standard_normal(images.shape[1:])


def score(images: np.ndarray, mixture: np.ndarray, *overrides: str) -> float:
    stems = harness.separate(mixture, RATE, n_sources=len(images), overrides=overrides).images.cpu().numpy()
    return harness.matched_sdr(images[:, :1], stems[: len(images), :1])


def eight_microphones(speech: np.ndarray, folder: Path) -> Iterator[bool]:
    rows = {}
    for seconds in (10, 24, 60):
        images = images_of(Room.random(line(8, 0.03), 0.4, 0), speech, 4, seconds)
        soundfile.write(folder / "eight.wav", 0.05 * heard(images).T, RATE, "FLOAT")
        peak, taken = harness.run_command("separate", folder / "eight.wav", "--sources", 4, "-o", folder)
        yield harness.verdict(f"{seconds} s of eight microphones, times real time", seconds / taken, at_least=1)
        yield harness.verdict(f"{seconds} s of eight microphones, peak GB", peak, at_most=2)
        rows[f"{seconds} s"] = f"{seconds / taken:.1f}", peak
    harness.table("eight-microphones", ["length", "times real time", "peak (GB)"], rows)


def without_noise(method: str, folder: Path) -> Path:
    """The method's file without its noise layer."""
    content = builtin_file("method", method)
    content["layers"] = [entry for entry in content["layers"] if entry["layer"] != "noise"]
    (path := folder / f"{method}.yaml").write_text(yaml.safe_dump(content))
    return path


def noise(speech: np.ndarray, folder: Path) -> Iterator[bool]:
    time, rows = np.arange(10 * RATE) / RATE, {}
    for channels in (2, 4):
        room = Room.random(line(channels, 0.06), 0.4, 1)
        images, diffuse = images_of(room, speech, 2, 10), room.diffuse_noise(len(time))
        hum = sum(np.sin(100 * np.pi * k * time + k * k) / k**0.5 for k in range(1, 20))
        kinds = {"fan": room.image(diffuse[0], 50, 1.2, 9), "hum": room.image(hum, 50, 1.2, 9), "diffuse": diffuse}
        for kind, sound in kinds.items():
            mixture = heard(images) + 0.5 * sound / sound.std()
            off = (
                "ild-ipd.against_noise=false",
                f"method={without_noise('room' if channels == 2 else 'array', folder)}",
            )
            scores = (score(images, mixture, *settings) for settings in (off, (), ("noise.stem=true",)))
            rows[f"{kind}, {channels} microphones"] = [f"{value:.1f}" for value in scores]
            found = len(harness.separate(mixture, RATE).names)
            yield harness.verdict(f"{kind} on {channels} microphones, talkers found", found, at_least=2, at_most=2)
    harness.table("noise", ["noise", "no noise model", "auto", "noise.stem=true"], rows)


def moving(speech: np.ndarray, folder: Path) -> Iterator[bool]:
    rows = {}
    for turn, least in ((20, 0.2), (0, -0.1)):
        images = images_of(Room.random(line(2, 0.1), 0.35, 2), speech, 3, 120, turn)
        held, followed = (score(images, heard(images), f"full-rank.follow={follow}") for follow in ("false", "true"))
        array = images_of(Room.random(line(4, 0.04), 0.35, 2), speech, 3, 120, turn)
        rows[f"{turn} degrees"] = [f"{value:.1f}" for value in (held, followed, score(array, heard(array)))]
        yield harness.verdict(
            f"a talker who moves {turn} degrees, dB gained by following", followed - held, at_least=least
        )
    harness.table("moving", ["the talker moves", "full-rank.follow=false", "auto", "auto on 4 microphones"], rows)


def recorders(speech: np.ndarray, folder: Path) -> Iterator[bool]:
    rows = {}
    # Seconds recorded, metres apart, seconds by which the second starts earlier, its rate, and its drift in ppm.
    for seconds, spacing, early, rate, ppm in (
        (10, 0.1, 0.02, RATE, 0),
        (10, 0.5, 0, RATE, 100),
        (30, 1, 150, 44_100, -60),
    ):
        images = images_of(Room.random(line(2, spacing), 0.3, 3), speech, 2, seconds)
        first, second = heard(images)
        before = np.resize(speech[::-1], round(early * RATE))
        # A whole number of samples is nearest to the drift if the sound is first padded to a long one.
        padded = np.pad(whole := np.r_[before, second], (0, 1000 * RATE - len(whole)))
        second = resample(padded, round(1000 * rate * (1 + ppm / 1e6)))[: round(len(whole) * rate / RATE)]
        for name, sound, recorder_rate in (("a", first, RATE), ("b", second, rate)):
            soundfile.write(folder / f"{name}.wav", 0.05 * sound, recorder_rate, "FLOAT")
        harness.run_command("separate", "--join", folder / "a.wav", folder / "b.wav", "--sources", 2, "-o", folder)
        stems = np.stack([read_audio(folder / f"a/source_{n}.wav")[0][:1] / 0.05 for n in (1, 2)])
        joined, together = harness.matched_sdr(images[:, :1], stems), score(images, heard(images))
        rows[f"{early:g} s and {ppm} ppm"] = f"{together:.1f}", f"{joined:.1f}"
        yield harness.verdict(f"{early} s and {ppm} ppm apart, dB lost", together - joined, at_most=1)
    harness.table("recorders", ["offset and drift", "recorded in step", "--join"], rows)


def main() -> int:
    parts = {part.__name__: part for part in (eight_microphones, noise, moving, recorders)}
    parser = harness.parser(__doc__)
    parser.add_argument("speech", type=Path, help="a folder of mono recordings at 16 kHz, eight minutes in all")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    voices = [read_audio(path)[0][0] for path in audio_files([arguments.speech])]
    speech = np.concatenate([(voice - voice.mean()) / voice.std() for voice in voices])
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        met = [verdict for name in arguments.only for verdict in parts[name](speech, Path(folder))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
