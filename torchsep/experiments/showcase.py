"""Synthesised recordings for the demo, one for each job, with their true stems."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchsep.experiments import arrays, meetings
from torchsep.experiments.instruments import Wave
from torchsep.experiments.piece import panned
from torchsep.experiments.singer import accompany, sing, speak

RATE, SECONDS = meetings.RATE, 10
PANS = {"voice": 45, "drums": 55, "bass": 45, "other": 20}


class Showcase(NamedTuple):
    inputs: dict[str, Wave]  # (channel, sample), by the file's name
    words: list[str]  # for `torchsep separate`, after the files
    truth: dict[str, Wave]  # (channel, sample), by the stem's name
    untouched: dict[str, Wave]  # what doing nothing gives for each stem


def showcases() -> Iterator[Showcase]:
    parts = band()
    song = {"voice": parts["voice"], "music": parts["drums"] + parts["bass"] + parts["other"]}
    yield _summed("song", ["--remix", "voice=off"], song)
    yield _summed("band", ["method=four-stems"], parts)
    yield _summed("interview", ["method=speech"], noisy_speech())
    yield podcast()
    yield meeting()


def band() -> dict[str, Wave]:
    piano, bass, drums = accompany(SECONDS, RATE, 0).values()
    dry = {"voice": sing(SECONDS, RATE, 0, 0.5), "drums": drums, "bass": bass, "other": piano}
    return {name: 0.06 * panned(part, PANS[name]) for name, part in dry.items()}


def noisy_speech() -> dict[str, Wave]:
    time = np.arange(SECONDS * RATE) / RATE
    hum = np.sum([np.sin(2 * np.pi * 50 * order * time) / order for order in range(1, 12)], 0)
    noise = hum + np.random.default_rng(0).standard_normal(len(time))
    return {"voice": 0.05 * speak(SECONDS, RATE, 0)[None], "background": 0.025 * noise[None] / noise.std()}


def podcast() -> Showcase:
    scene, names = meetings.close_up(_turns(2), 0.2, 0.8, 0.3, 0), ("host", "guest")
    gain = 0.5 / np.abs(scene.mixture).max()
    tracks = {name: gain * scene.mixture[n, None] for n, name in enumerate(names)}
    truth = {name: gain * scene.images[n, n, None] for n, name in enumerate(names)}
    return Showcase(tracks, ["method=close-mics"], truth, tracks)


def meeting() -> Showcase:
    scene = meetings.before_an_array(_turns(3), arrays.line(2, 0.18), 0.3, 30, 0)
    gain, order = 0.5 / np.abs(scene.mixture).max(), np.argsort([spans[0][0] for spans in scene.spans])
    truth = {f"source_{number}": gain * scene.images[who] for number, who in enumerate(order, 1)}
    mixture = gain * scene.mixture
    return Showcase({"meeting": mixture}, ["method=meeting"], truth, dict.fromkeys(truth, mixture / len(truth)))


def _turns(talkers: int) -> Wave:
    return meetings.take_turns([speak(7, RATE, seed) for seed in range(talkers)], 0)


def _summed(name: str, words: list[str], truth: dict[str, Wave]) -> Showcase:
    mixture = np.sum(list(truth.values()), axis=0)
    return Showcase({name: mixture}, words, truth, dict.fromkeys(truth, mixture / len(truth)))
