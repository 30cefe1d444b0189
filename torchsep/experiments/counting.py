"""Refit the regression that counts a room's sources: `python -m torchsep.experiments.counting DATA WORK OUTPUT`.

It plays the freely licensed recordings of DATA's train/ and corpus/speech in simulated rooms. WORK keeps each scene's
features, so a run that was stopped carries on. Every fifth scene is held out of a first fit, for the printed accuracy.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from torchsep.experiments.arrays import Room, Wave, circle, line
from torchsep.experiments.default_models import free_files
from torchsep.experiments.meetings import RATE, before_an_array, seats
from torchsep.experiments.rooms import room_images
from torchsep.io.atomic import replacing
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample
from torchsep.models.spatial.counting import FULL_SECONDS, Clusterings
from torchsep.models.spatial.onsets import count_delays
from torchsep.models.spatial.scene import MAX_COUNT
from torchsep.pretrained import COUNTING_FILE

SCENES, COUNTS, MUSIC_SHARE = 720, (1, 2, 2, 3, 3, 3, 4, 4, 4, 5), 0.15
# This share of the rooms has steady noise, which lies this many decibels under a source.
NOISY_SHARE, NOISE_DB = 1 / 3, (3, 18)
# (channels, metres between them) of the lines. The other arrays are circles.
LINES = ((2, 0.03), (2, 0.05), (2, 0.1), (2, 0.2), (2, 1.0), (2, 1.0), (4, 0.012), (4, 0.04), (8, 0.02), (8, 0.04))
CIRCLES = ((4, 0.04), (6, 0.05))
# The penalty on the squared weights of standardised features.
RIDGE = 0.3

Scene = dict[str, Any]


def play(seed: int, speech: list[Path], music: list[Path]) -> tuple[Wave, int]:
    """A recording (channel, sample) of sources that all sound at once, and their number."""
    rng = np.random.default_rng(seed)
    count, kind = int(rng.choice(COUNTS)), seed % (len(LINES) + len(CIRCLES))
    pool = music if rng.random() < MUSIC_SHARE else speech
    tracks = np.stack(
        [_ten_seconds(pool[n]) * 10 ** rng.uniform(-0.1, 0.1) for n in rng.permutation(len(pool))[:count]]
    )
    microphones = line(*LINES[kind]) if kind < len(LINES) else circle(*CIRCLES[kind - len(LINES)])
    if kind >= len(LINES) or rng.random() < 0.55:
        rt60 = rng.uniform(0.2, 0.85)
        mixture = before_an_array(tracks, microphones, rt60, rng.uniform(22, 45), seed).mixture
    else:  # a small room has strong early reflections, which the other kind lacks
        places = [(degrees, 0.55 + 0.35 * metres) for degrees, metres in seats(microphones, count, rng)]
        (channels, spacing), rt60 = LINES[kind], rng.uniform(0.12, 0.5)
        images = room_images(tracks, RATE, rt60=rt60, spacing=spacing, channels=channels, positions=places)
        mixture = (images / images.std((1, 2), keepdims=True)).sum(0)
        mixture += 10 ** rng.uniform(-3, -1.8) * rng.standard_normal(mixture.shape)
    if rng.random() < NOISY_SHARE:
        noise = _steady_noise(Room.random(microphones, rt60, seed), mixture.shape[-1], rng)
        mixture = mixture + noise / noise.std() * 10 ** (-rng.uniform(*NOISE_DB) / 20)
    return mixture, count


def measure(mixture: Wave, count: int) -> Scene:
    """The features of each count from 2 to one too many. Noise that has a cluster to itself is counted here."""
    waveform = torch.from_numpy(mixture / mixture.std()).float()
    clusterings = Clusterings(waveform, RATE, min(count_delays(waveform, RATE), MAX_COUNT))
    count += clusterings.has_noise(count + 1)
    return {"count": count, "channels": len(mixture), "features": list(map(clusterings.features, range(2, count + 2)))}


def fit(scenes: list[Scene]) -> dict[str, float]:
    """By Newton's method, the weights of a logistic regression on whether there are at least so many sources."""
    rows = [row for scene in scenes for row in scene["features"]]
    features = torch.tensor([list(row.values()) for row in rows], dtype=torch.float64)
    truth = torch.tensor([row["count"] <= x["count"] for x in scenes for row in x["features"]], dtype=torch.float64)
    # The weights of an array correct the shared ones, so both have the shared features' scale. The bias is free.
    penalty = torch.diag(RIDGE * features.var(0).chunk(2)[0].repeat(2) + 1e-6)
    weights: Tensor = torch.zeros_like(features[0])
    for _ in range(30):
        chances = (features @ weights).sigmoid()
        curvature = features.T @ (features * (chances * (1 - chances))[:, None]) + penalty
        weights += torch.linalg.solve(curvature, features.T @ (truth - chances) - penalty @ weights)
    return {name: round(weight, 3) for name, weight in zip(rows[0], weights.tolist(), strict=True)}


def accuracy(scenes: list[Scene], weights: dict[str, float]) -> dict[int, float]:
    """The share that is counted right, by the number of channels."""
    right = defaultdict[int, list[bool]](list)
    for scene in scenes:
        log_odds = [sum(weights[name] * value for name, value in row.items()) for row in scene["features"]]
        right[scene["channels"]].append(np.cumsum([0, *log_odds]).argmax() + 1 == scene["count"])
    return {channels: round(float(np.mean(right[channels])), 2) for channels in sorted(right)}


def rebuild(data: Path, work: Path, output: Path, scenes: int = SCENES) -> None:
    paths = [data / row["file"] for folder in ("train", "corpus/speech") for row in free_files(data, folder)]
    speech, music = ([path for path in paths if (path.parent.name == "speech") == spoken] for spoken in (True, False))
    work.mkdir(parents=True, exist_ok=True)
    for seed in range(scenes):
        if not (work / f"{seed}.json").exists():
            with torch.no_grad(), replacing(work / f"{seed}.json") as file:
                file.write(json.dumps(measure(*play(seed, speech, music))).encode())
    measured = [json.loads((work / f"{seed}.json").read_text("utf-8")) for seed in range(scenes)]
    trial = fit([scene for seed, scene in enumerate(measured) if seed % 5])
    print(f"counted right in held-out scenes, by channels: {accuracy(measured[::5], trial)}")
    text = f"# Written by `python -m {__spec__.name}`.\n{yaml.safe_dump(fit(measured), sort_keys=False)}"
    with replacing(output / COUNTING_FILE) as file:
        file.write(text.encode())


def _steady_noise(room: Room, samples: int, rng: np.random.Generator) -> Wave:
    """(channel, sample), of any colour from brown to white: from all around, or from one place as a fan's is."""
    hertz = np.fft.rfftfreq(samples, 1 / RATE)
    noise = np.fft.irfft(np.fft.rfft(room.diffuse_noise(samples)) * (hertz + 50) ** rng.uniform(-0.5, 0.5), samples)
    if rng.random() < 0.5:
        return noise
    degrees, metres = seats(room.microphones, 1, rng)[0]
    return room.image(noise[0], degrees, metres, talker=MAX_COUNT)  # a tail that no source has


def _ten_seconds(path: Path) -> Wave:
    audio, rate = read_audio(path)
    wave = np.resize(resample(torch.from_numpy(audio), rate, RATE).mean(0).numpy(), FULL_SECONDS * RATE)
    return (wave - wave.mean()) / wave.std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "work", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--scenes", type=int, default=SCENES)
    rebuild(**vars(parser.parse_args()))
