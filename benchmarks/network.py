"""What the networks gain from each cue, and what the one for speech adds to the methods for rooms."""

import harness  # isort: skip

import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from torchsep.experiments.arrays import Room, line
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.metrics.ratios import image_sdr
from torchsep.models.network import cues
from torchsep.models.network.shipped import shipped_network

RATE, SAMPLES, ROOMS = harness.RATE, 10 * harness.RATE, 8
# Each network's recordings, their rate, their stems, and how many of those are scored.
SCORED = {
    "song": ("produced", 44_100, ("voice", "music"), 1),
    "band": ("bands", 44_100, ("voice", "drums", "bass", "other"), 4),
    "speech": ("noisy", RATE, ("speech", "noise"), 1),
}


def worth_of_cues(network: str, data: Path) -> dict[str, str]:
    """The SDR that is lost if a cue is replaced by its mean over time, and that cue's share of the layer's time."""
    folder, rate, names, scored = SCORED[network]
    cases, layers = harness.stems_in(data / folder, names), [{"layer": "mask-net", "network": network}]

    def score() -> float:
        found = (image_sdr(x, harness.separate(x.sum(0), rate, layers).images.cpu()) for x in cases)
        return float(np.mean([each[:scored].mean() for each in found]))

    whole, cells = score(), {}
    for name in shipped_network(network).design.cues[1:]:
        spent = []

        def blanked(bands: cues.Bands, cue: cues.Cue = cues.CUES[name], spent: list[float] = spent) -> list[Tensor]:
            start, planes = harness.clock(), cue.find(bands)
            spent.append(harness.clock() - start)
            return [plane.mean(-2, keepdim=True).expand_as(plane) for plane in planes]

        with mock.patch.dict(cues.CUES, {name: cues.CUES[name]._replace(find=blanked)}):
            start, lost = harness.clock(), whole - score()
        cells[name] = f"{lost:.2f} dB, for {sum(spent) / (harness.clock() - start):.0%}"
    return cells


def noisy_room(seed: int, talkers: list[np.ndarray], noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Two talkers' images, and their mixture with a recorded noise from three places, or else with diffuse noise."""
    room, rng = Room.random(line(2 + 2 * (seed % 2), 0.06), 0.4, seed), np.random.default_rng(seed)
    voices = (np.resize(talkers[index], SAMPLES) for index in rng.permutation(len(talkers))[:2])
    images = np.stack([room.image(voice, 60 * n - 50, 1.2, n) for n, voice in enumerate(voices)])
    images /= images.std((1, 2), keepdims=True)
    if noise is None:
        heard = room.diffuse_noise(SAMPLES)
    else:
        pieces = (np.resize(np.roll(noise, rng.integers(len(noise))), SAMPLES) for _ in range(3))
        heard = sum(room.image(piece, 60 + 90 * n, 2, 2 + n) for n, piece in enumerate(pieces))
    return images, images.sum(0) + 0.5 * heard / heard.std()


def postfilter(data: Path) -> Iterator[bool]:
    talkers = [read_audio(path)[0][0] for path in audio_files([data / "test/speech"])]
    noises = [noise[0, 0].numpy() for noise in harness.stems_in(data / "noisy", ["noise"])]
    recorded = [np.concatenate([x / x.std() for x in noises[seed::ROOMS]]) for seed in range(ROOMS)]
    rows = {}
    for kind, sounds in {"steady": [None] * ROOMS, "recorded": recorded}.items():
        scores = []
        for images, mixture in (noisy_room(seed, talkers, sound) for seed, sound in enumerate(sounds)):
            settings = (["noise.stem=true", f"postfilter.share={share}"] for share in (0, 1))
            found = (harness.separate(mixture, RATE, n_sources=2, overrides=x).images[:2].cpu() for x in settings)
            estimates = np.stack([mixture / 2] * 2), *(stems.numpy() for stems in found)
            scores.append([harness.matched_sdr(images, estimate) for estimate in estimates])
        nothing, without, filtered = np.transpose(scores)
        rows[kind] = [*map(harness.mean_of, (nothing, without, filtered, filtered - without))]
        yield harness.verdict(f"the postfilter in {kind} noise: dB gained", (filtered - without).mean(), at_least=0)
    harness.table("postfilter", ["noise", "doing nothing", "auto", "with postfilter.share=1", "gain"], rows)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="a folder of recordings, as docs/experiments.md lays it out")
    data = parser.parse_args().data
    logging.disable(logging.WARNING)
    print(harness.describe_machine())
    met = list(postfilter(data))
    torch.set_num_threads(1)  # so that a cue's time is not shared with another excerpt's
    worth = {network: worth_of_cues(network, data) for network in SCORED}
    rows = {cue: [cells.get(cue, "") for cells in worth.values()] for cue in [*cues.CUES][1:]}
    harness.table("network-cues", ["cue", *worth], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
