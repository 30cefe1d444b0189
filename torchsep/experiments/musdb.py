"""Methods for songs on a folder that is laid out as MUSDB18-HQ, scored as SiSEC 2018 was."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.config.method import Settings
from torchsep.experiments.study import Setup
from torchsep.experiments.task import Scores, Task
from torchsep.io.folders import sound_files
from torchsep.io.reading import read_audio
from torchsep.metrics.ratios import framewise_sdr
from torchsep.pipeline.run import separate_in_memory
from torchsep.runtime.devices import pick_device, synchronised_clock
from torchsep.runtime.errors import ConfigError, InputError

MUSIC = ("drums", "bass", "other")


class MusdbTask(Task):
    """Each song's median SDR over its seconds, as museval has it. The table gives the median over songs."""

    name = "musdb"
    measures = (
        "voice_sdr",
        "music_sdr",
        *(f"{name}_sdr" for name in MUSIC),
        "voice_sdr_of_half_the_mixture",
        "times_real_time",
    )
    median = True

    def choose(self, setup: Setup) -> list[list[Path]]:
        if self.data.synthesised:
            return self.data.sets("songs/*", {"voice": "voice", "music": "music"})[: self.study.mixtures]
        root = self.data.root / setup.kind if (self.data.root / setup.kind).is_dir() else self.data.root
        folders = sorted(path for path in root.iterdir() if path.is_dir() and not path.name.startswith("."))
        songs = [{path.stem: path for path in sound_files(folder, nested=False)} for folder in folders]
        chosen = []
        for folder, files in ((folder, files) for folder, files in zip(folders, songs, strict=True) if files):
            names = ["vocals", *(["accompaniment"] if "accompaniment" in files else MUSIC)]
            if missing := [name for name in names if name not in files]:
                raise InputError(
                    f"{folder} has no sound file named {missing[0]}; MUSDB18-HQ has vocals, {', '.join(MUSIC)}"
                )
            chosen.append([files[name] for name in (*names, "mixture") if name in files])
        if not chosen:
            raise InputError(f"{root} holds no songs; it needs {setup.kind}/SONG/vocals.wav and the other stems")
        return chosen[: self.study.mixtures]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Any:
        """The voice, the music or its three parts, and the mixture, at their own rate and level; and that rate."""
        waves, rates = zip(*map(read_audio, paths), strict=True)
        if len(set(rates)) > 1 or len({wave.shape for wave in waves}) > 1:
            raise InputError(f"the files in {paths[0].parent} differ in rate, length or channels")
        stems = waves[:-1] if paths[-1].stem == "mixture" else waves
        mixture = waves[-1] if len(stems) < len(waves) else sum(stems)
        return np.stack([*stems, mixture], dtype=np.float32), rates[0]

    def score(self, setup: Setup, images: Any, label: str) -> Scores:
        (waves, rate), device = images, pick_device(self.study.device)
        truth, mixture, start = self.on_device(waves[:-1]), torch.from_numpy(waves[-1]), synchronised_clock(device)
        method = "voice" if setup.method == "auto" and len(mixture) == 1 else setup.method
        found = separate_in_memory(mixture, rate, Settings.checked(method, setup.overrides or ()), {})
        speed = mixture.shape[-1] / rate / (synchronised_clock(device) - start)
        if found.names not in (["voice", "music"], ["voice", *MUSIC]):
            raise ConfigError(f"method {found.method} gave no voice and music; use a method for songs")
        pair = _voice_and_music(truth)
        both, halved = (_medians(pair, x, rate) for x in (_voice_and_music(found.images), (mixture / 2).to(device)))
        has_parts = len(truth) == len(found.images) > 2
        parts = _medians(truth, found.images, rate)[1:] if has_parts else [math.nan] * len(MUSIC)
        return dict(zip(self.measures, (*both, *parts, halved[0], speed), strict=True))


def _voice_and_music(stems: Tensor) -> Tensor:
    return torch.stack([stems[0], stems[1:].sum(0)])


def _medians(truth: Tensor, estimates: Tensor, rate: int) -> list[float]:
    each = framewise_sdr(truth, estimates.expand_as(truth), rate).cpu().numpy()
    return [math.nan if np.isnan(windows).all() else float(np.nanmedian(windows)) for windows in each]
