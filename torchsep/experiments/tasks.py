"""Each paper's way to make a mixture and to score a method on it."""

import hashlib
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from torchsep import metrics
from torchsep.config.method import Settings
from torchsep.config.settings import StftOptions
from torchsep.experiments.data import RATE, Data, load
from torchsep.experiments.instruments import Wave
from torchsep.experiments.rooms import PLAYERS, TALKERS, room_images
from torchsep.experiments.study import Setup, Study
from torchsep.io.atomic import replacing
from torchsep.io.writing import write_audio
from torchsep.layers.stack import StackCache
from torchsep.metrics.ratios import image_sdr
from torchsep.models.trained import Model, load_model
from torchsep.pipeline.result import Separation
from torchsep.pipeline.run import separate_in_memory
from torchsep.runtime.errors import InputError, unknown_name
from torchsep.training.api import train
from torchsep.training.segmenter import sung_spans

Scores = dict[str, float]
TASKS: dict[str, type["Task"]] = {}


@dataclass(frozen=True)
class Task(ABC):
    """`folder` is the run's, where models and other things worth keeping go."""

    name: ClassVar[str]
    # The first is the one that is plotted.
    measures: ClassVar[tuple[str, ...]]

    study: Study
    data: Data
    folder: Path
    cache: StackCache | None = None  # for the rows of one mixture

    def __init_subclass__(cls) -> None:
        TASKS[cls.name] = cls

    @abstractmethod
    def choose(self, setup: Setup) -> list[list[Path]]:
        """The files of each mixture of a condition. More mixtures leave the first ones as they were."""

    @abstractmethod
    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        """The true images (source, channel, sample)."""

    @abstractmethod
    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        """Separate the images' sum. `label` is a file name that no other cell and mixture has."""

    def separate(self, setup: Setup, images: Wave, **given: Any) -> Separation:
        settings = Settings.checked(setup.method, setup.overrides or ())
        return separate_in_memory(images.sum(0), RATE, settings, given, cache=self.cache)

    def learned(self, what: str, setup: Setup, learn: Callable[[], Model]) -> Model:
        """A model that is trained once in a run, however often it is resumed."""
        key = hashlib.sha256(repr((setup.model, setup.training)).encode()).hexdigest()[:8]
        path = self.folder / "models" / f"{what}-{key}.safetensors"
        if not path.exists():
            learn().save(path)
        return load_model(path)

    def trained(self, setup: Setup, *folders: str) -> list[Model]:
        def learner(folder: str) -> Callable[[], Model]:
            return lambda: train(
                self.data.files(f"train/{folder}"), setup.model or "auto", overrides=setup.training or ()
            )

        return [self.learned(folder, setup, learner(folder)) for folder in folders]

    def sources(self, paths: list[Path]) -> Wave:
        return np.stack([load(path, self.study.seconds) for path in paths])


def panning(sources: int) -> np.ndarray:
    """Gains (channel, source) that are 50 - 5N degrees apart around the centre."""
    angles = np.radians(45 + (np.arange(sources) - (sources - 1) / 2) * (50 - 5 * sources))
    return np.stack([np.cos(angles), np.sin(angles)])


class PannedTask(Task):
    """Arberet 2012, section 6.2: sources 50 - 5N degrees apart, with the mixing given."""

    name = "panned"
    measures = ("sdr", "seconds")

    def choose(self, setup: Setup) -> list[list[Path]]:
        paths = self.data.files(f"stems/{setup.kind}", setup.sources)
        orders = (self._random(setup, index).permutation(len(paths)) for index in range(self.study.mixtures))
        return [[paths[n] for n in order[: setup.sources]] for order in orders]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        return panning(setup.sources).T[..., None] * self.sources(paths)[:, None]

    def mixing(self, setup: Setup, images: Wave) -> np.ndarray:
        return panning(setup.sources)

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        mixing, start = self.mixing(setup, images), time.perf_counter()
        found = self.separate(setup, images, mixing=mixing).images.cpu()
        seconds = time.perf_counter() - start
        return {"sdr": float(image_sdr(torch.from_numpy(images), found).mean())} | (
            {} if self.study.share else {"seconds": seconds}
        )

    def _random(self, setup: Setup, index: int) -> np.random.Generator:
        return np.random.default_rng([self.study.seed, setup.sources, index])


class ConvolutiveTask(PannedTask):
    """Arberet 2012, section 6.3: sources 1 m away within 60 degrees and 15 apart, with oracle PCA mixing."""

    name = "convolutive"

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        slack = self._random(setup, index).uniform(0, 120 - 15 * (setup.sources - 1), setup.sources)
        positions = [(angle, 1.0) for angle in np.sort(slack) + 15 * np.arange(setup.sources) - 60]
        return room_images(self.sources(paths), RATE, rt60=setup.rt60, spacing=setup.spacing, positions=positions)

    def mixing(self, setup: Setup, images: Wave) -> np.ndarray:
        spectra = StftOptions().at(RATE).analyse(torch.from_numpy(images)).movedim(-1, 1)
        return torch.linalg.eigh(spectra @ spectra.mH).eigenvectors[..., -1].permute(2, 0, 1).numpy()


class BlindTask(Task):
    """El Chami 2009, section 4: talkers or players at the positions of Table 2, with only their number given."""

    name = "blind"
    measures = ("sdr", "isr", "sir", "sar")
    KINDS: ClassVar = {
        "men": ("sisec/*_male4_dry", ["voice"] * 4),
        "women": ("sisec/*_female4_dry", ["voice"] * 4),
        "nodrums": ("sisec/*_nodrums_inst", ["bass", "piano", "voice"]),
        "drums": ("sisec/*_wdrums_inst", ["drums", "piano", "bass"]),
    }

    def choose(self, setup: Setup) -> list[list[Path]]:
        if setup.kind not in self.KINDS:
            raise unknown_name("kind of source", setup.kind, self.KINDS)
        pattern, parts = self.KINDS[setup.kind]
        return self.data.sets(pattern, {f"src_{n}": part for n, part in enumerate(parts, 1)})[: self.study.mixtures]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        positions = TALKERS if len(paths) == len(TALKERS) else PLAYERS
        return room_images(self.sources(paths), RATE, rt60=setup.rt60, spacing=setup.spacing, positions=positions)

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        # Only `alignment=oracle` looks at the references.
        found = self.separate(setup, images, n_sources=len(images), references=images)
        scores = metrics.bss_eval_images(images, found.images.cpu())
        return {name: float(getattr(scores, name).mean()) for name in self.measures}


class CodebookTask(Task):
    """Rapaport 2011, chapter 4: speech and an instrument, equally loud, scored by eqs. 4.1 to 4.4."""

    name = "codebooks"
    measures = ("speech_sdr", "speech_sir", "music_sdr", "music_sir")

    def choose(self, setup: Setup) -> list[list[Path]]:
        for folder in ("speech", setup.kind):
            self.data.files(f"train/{folder}")
        speech, music = self.data.files("test/speech"), self.data.files(f"test/{setup.kind}")
        return [[path, music[index % len(music)]] for index, path in enumerate(speech[: self.study.mixtures])]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        return self.sources(paths)[:, None]

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        models = self.trained(setup, "speech", setup.kind)
        found = self.separate(setup, images, models=models)
        sources, estimates = images[:, 0], found.images[:, 0].cpu().double().numpy()
        shared = np.square(estimates @ sources.T) / np.square(sources).sum(-1)
        scores = {}
        for own, name in enumerate(("speech", "music")):
            scores[f"{name}_sdr"] = float(metrics.si_sdr(sources[own], estimates[own]))
            scores[f"{name}_sir"] = float(10 * np.log10(shared[own, own] / shared[own, 1 - own]))
        return scores


class SongTask(Task):
    """Ozerov 2007, section V-B: whole songs with voice and music equally loud. Without a `model`, the default ones."""

    name = "songs"
    measures: ClassVar[tuple[str, ...]] = ("nsdr",)

    def choose(self, setup: Setup) -> list[list[Path]]:
        for folder in ("singing", "music"):
            self.data.files(f"train/{folder}")
        return self.data.sets("songs/*", {"voice": "voice", "music": "music"})[: self.study.mixtures]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        voice, music = map(load, paths)
        return np.stack([voice[: len(music)], music[: len(voice)]])[:, None]

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        models = [*self.trained(setup, "singing", "music"), self.segmenter()] if setup.model else None
        spans = sung_spans(images[0, 0], RATE) if setup.spans else None
        found = self.separate(setup, images, models=models, vocal_spans=spans, references=images)
        return {"nsdr": float(metrics.nsdr(images[0, 0], found.images[0, 0].cpu(), images.sum(0)[0]))}

    def segmenter(self) -> Model:
        """Trained on each recording of singing over one of music, after an introduction."""

        def learn() -> Model:
            backings = self.data.files("train/music")
            with tempfile.TemporaryDirectory() as scratch:
                for index, path in enumerate(self.data.files("train/singing")):
                    voice = np.pad(wave := load(path), (len(wave) // 4, 0))
                    (folder := Path(scratch) / f"{index:04}").mkdir()
                    write_audio(folder / "voice.wav", voice[None], RATE)
                    write_audio(
                        folder / "music.wav", np.resize(load(backings[index % len(backings)]), (1, len(voice))), RATE
                    )
                settings = ["sample_rate=11025", f"seed={self.study.seed}", "progress=false"]
                return train(scratch, "segmenter", overrides=settings, device=self.study.device)

        return self.learned("segmenter", Setup(), learn)


class DetectionTask(SongTask):
    """Ozerov 2007, section V-A: the errors of a segmentation at its threshold. Scores are kept for the DET curves."""

    name = "detection"
    measures = ("miss_percent", "false_alarm_percent")

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        models = [self.segmenter()] if setup.model else None
        found = self.separate(setup, images, models=models)
        if found.vocal_scores is None:
            raise unknown_name("segmenting method", setup.method, ("segment", "melody", "voice"))
        scores, spans = found.vocal_scores.cpu().numpy(), sung_spans(images[0, 0], RATE)
        with replacing(self.folder / "detections" / f"{label}.npz") as file:
            np.savez(file, scores=scores, spans=np.reshape(spans, (-1, 2)))
        try:
            curve = metrics.det_curve([scores], [spans])
        except InputError:  # a song that never pauses for longer than the tolerance still counts in the curves
            return {}
        at_zero = int((curve.thresholds <= 0).sum()) - 1
        return dict(zip(self.measures, (100 * float(rates[at_zero]) for rates in curve[1:3]), strict=True))
