"""Scenes that judge the default methods: panned mixes and measured rooms, with less and less given."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

from torchsep.experiments.arrays import Room, line
from torchsep.experiments.data import RATE
from torchsep.experiments.instruments import Wave
from torchsep.experiments.study import Setup
from torchsep.experiments.task import Scores, Task, panning, sdr_of_doing_nothing
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample
from torchsep.metrics.ratios import image_sdr
from torchsep.runtime.errors import ConfigError, InputError


class SceneTask(Task):
    """Equally loud sources, panned as in Arberet 2012. With nothing `given`, only the count is scored."""

    name = "scenes"
    measures = ("sdr", "sdr_of_doing_nothing", "counted_percent")

    def choose(self, setup: Setup) -> list[list[Path]]:
        return self.draws("test/speech" if setup.kind == "speech" else f"stems/{setup.kind}", setup.sources)

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        return panning(setup.sources).T[..., None] * self.sources(paths)[:, None]

    def takes_batches(self, setup: Setup) -> bool:
        """A batch has one count, and `auto` picks one method for it, unless the mixing settles that."""
        return setup.given == "mixing" or (setup.given == "sources" and setup.method != "auto")

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        count = images.shape[-3]
        given: dict[str, Any] = {"mixing": {"mixing": panning(setup.sources)}, "sources": {"n_sources": count}}
        found = self.separate(setup, images, **given.get(setup.given, {}))
        if setup.given == "nothing":
            # A mix that is taken for a song has two stems, but they were not counted.
            return {"counted_percent": 100.0 * (len(found.names) == count and found.names[0] != "voice")}
        truth = self.on_device(images)
        tables = torch.stack([image_sdr(image, found.images) for image in truth.split(1, -3)], -2).cpu().numpy()
        best = [x[linear_sum_assignment(x, maximize=True)].mean() for x in tables.reshape(-1, *tables.shape[-2:])]
        return {"sdr": torch.tensor(best), "sdr_of_doing_nothing": sdr_of_doing_nothing(truth)}


class MeasuredTask(SceneTask):
    """Equally loud talkers through impulse responses. The rooms that have enough microphones take turns."""

    name = "measured"

    def choose(self, setup: Setup) -> list[list[Path]]:
        if setup.given == "mixing":
            raise ConfigError("a measured room has no mixing to give; set given to sources or nothing")
        talkers = self.draws("test/speech", setup.sources)
        if self.data.synthesised:
            return talkers
        folders = sorted(
            path for pattern in ("rir/*", "arrays/*") for path in self.data.root.glob(pattern) if path.is_dir()
        )
        rooms = [
            files
            for files in (audio_files([folder]) for folder in folders)
            if len(files) >= setup.sources and len(read_audio(files[0])[0]) >= setup.microphones
        ]
        if not rooms:
            raise InputError(
                f"{self.data.root} has no folder rir/* or arrays/* with {setup.sources} responses "
                f"of {setup.microphones} channels; lay the data out as docs/experiments.md describes"
            )
        for index, paths in enumerate(talkers):
            room = rooms[index % len(rooms)]
            paths += [room[n] for n in np.random.default_rng(index).permutation(len(room))[: setup.sources]]
        return talkers

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        voices = self.sources(paths[: setup.sources])
        if self.data.synthesised:
            room = Room.random(line(setup.microphones, 0.05), setup.rt60, index)
            angles = np.linspace(-50, 50, setup.sources)
            responses = [room.response(angle, 1.2, talker) for talker, angle in enumerate(angles)]
        else:
            responses = [_response(path, setup.microphones) for path in paths[setup.sources :]]
        images = np.stack(
            [fftconvolve([x], response)[:, : len(x)] for x, response in zip(voices, responses, strict=True)]
        )
        return images / images.std((1, 2), keepdims=True)


def _response(path: Path, microphones: int) -> Wave:
    """The first channels at RATE. A pair is the first and fourth, since neighbours may be only 1 cm apart."""
    audio, rate = read_audio(path)
    chosen = audio[[0, min(3, len(audio) - 1)]] if microphones == 2 else audio[:microphones]
    return resample(torch.from_numpy(chosen), rate, RATE).numpy()
