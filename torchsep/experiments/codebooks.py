"""Rapaport 2011's mixtures of speech and an instrument, and its scores."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch

from torchsep import metrics
from torchsep.config.method import make_method
from torchsep.experiments.data import RATE, load
from torchsep.experiments.instruments import Wave
from torchsep.experiments.study import Setup
from torchsep.experiments.task import Scores, Task
from torchsep.metrics.ratios import decibels
from torchsep.models.trained import Model
from torchsep.runtime.errors import InputError
from torchsep.training.api import train


class CodebookTask(Task):
    """Rapaport 2011, chapter 4: speech and an instrument, equally loud, scored by eqs. 4.1 to 4.4."""

    name = "codebooks"
    measures: ClassVar[tuple[str, ...]] = ("speech_sdr", "speech_sir", "music_sdr", "music_sir", "speech_nsdr")

    def choose(self, setup: Setup) -> list[list[Path]]:
        for folder in ("speech", setup.kind):
            self.data.files(f"train/{folder}")
        speech, music = (
            self.data.files("test/speech"),
            self.data.files(f"{'train' if setup.matched else 'test'}/{setup.kind}"),
        )
        return [[path, music[index % len(music)]] for index, path in enumerate(speech[: self.study.mixtures])]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Any:
        sources = self.sources(paths)
        if setup.matched:
            ending = self._split(paths[1])[1]
            sources[1] = ending / ending.std()
        return sources[:, None]

    def models(self, setup: Setup) -> list[Model]:
        def learn() -> Model:
            heads = [self._split(path)[0] for path in self.data.files(f"train/{setup.kind}")]
            return train(heads, setup.model or "auto", sample_rate=RATE, overrides=setup.training or ())

        music = (
            self.learned(f"{setup.kind}-heads", setup, learn) if setup.matched else self.trained(setup, setup.kind)[0]
        )
        gain = 10 ** (setup.louder / 10)
        books = [
            replace(book, spectra=book.spectra * gain, mean_power=book.mean_power * gain) for book in music.codebooks
        ]
        return [*self.trained(setup, "speech"), replace(music, parts=tuple(books))]

    def _split(self, path: Path) -> tuple[Wave, Wave]:
        """What is trained on, and the end that is separated."""
        wave, count = load(path), round(self.study.seconds * RATE)
        if len(wave) < 1.5 * count:
            raise InputError(f"{path} is too short to train on and to keep {self.study.seconds:g} s of; lower seconds")
        return wave[:-count], wave[-count:]

    def takes_batches(self, setup: Setup) -> bool:
        return True

    def score(self, setup: Setup, images: Any, label: str) -> Scores:
        sources = self.on_device(images).squeeze(-2)
        needs = None if setup.method == "auto" else make_method(setup.method).needs
        if needs is None or needs.models or (setup.model and needs.trained):
            found = self.separate(setup, images, models=self.models(setup)).images.squeeze(-2)
        else:  # it cannot know which stem is the speech
            found = self.separate(setup, images).images.squeeze(-2)
            straight, crossed = (metrics.si_sdr(sources, stems).sum(-1) for stems in (found, found.flip(-2)))
            found = torch.where((crossed > straight)[..., None, None], found.flip(-2), found)
        shared = (found.double() @ sources.mT).square() / sources.square().sum(-1).unsqueeze(-2)
        sdrs, scores = metrics.si_sdr(sources, found), {}
        for source, name in enumerate(("speech", "music")):
            scores[f"{name}_sdr"] = sdrs[..., source]
            scores[f"{name}_sir"] = decibels(shared[..., source, source], shared[..., source, 1 - source])
        return scores | {"speech_nsdr": metrics.nsdr(sources[..., 0, :], found[..., 0, :], sources.sum(-2))}
