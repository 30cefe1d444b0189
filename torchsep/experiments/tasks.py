"""Each paper's way to make a mixture and to score a method on it."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from torchsep import metrics
from torchsep.config.settings import StftOptions
from torchsep.experiments.data import RATE, load
from torchsep.experiments.dataset import DatasetTask
from torchsep.experiments.defaults import MeasuredTask
from torchsep.experiments.instruments import Wave
from torchsep.experiments.memory import peak_megabytes
from torchsep.experiments.musdb import MusdbTask
from torchsep.experiments.remixes import write_band_remixes
from torchsep.experiments.rooms import PLAYERS, TALKERS, room_images
from torchsep.experiments.study import Setup
from torchsep.experiments.survey import SurveyTask
from torchsep.experiments.task import TASKS, Scores, Task, panning, sdr_of_doing_nothing
from torchsep.io.atomic import replacing
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_audio
from torchsep.metrics.ratios import image_sdr
from torchsep.models.trained import Model
from torchsep.runtime.devices import pick_device, synchronised_clock
from torchsep.runtime.errors import ConfigError, InputError, unknown_name
from torchsep.training.api import train
from torchsep.training.voice.segmenter import sung_spans

__all__ = ["TASKS", "DatasetTask", "MeasuredTask", "MusdbTask", "SurveyTask", "Task", "panning"]


class PannedTask(Task):
    """Arberet 2012, section 6.2: sources 50 - 5N degrees apart, with the mixing given."""

    name = "panned"
    measures = ("sdr", "seconds", "megabytes")

    def choose(self, setup: Setup) -> list[list[Path]]:
        return self.draws(f"stems/{setup.kind}", setup.sources)

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        return panning(setup.sources).T[..., None] * self.sources(paths)[:, None]

    def mixing(self, setup: Setup, images: Wave) -> np.ndarray:
        return panning(setup.sources)

    def takes_batches(self, setup: Setup) -> bool:
        return True

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        """The mixtures of a batch share its time and its memory evenly."""
        if setup.untouched:
            return {"sdr": sdr_of_doing_nothing(self.on_device(images))}
        mixings = [self.mixing(setup, item) for item in images.reshape(-1, *images.shape[-3:])]
        given: dict[str, Any] = {"mixing": mixings[0]} if images.ndim == 3 else {"mixing_of_each": mixings}
        device = pick_device(self.study.device)
        with ExitStack() as stack:
            memory = {} if self.study.share else stack.enter_context(peak_megabytes(device))
            start = synchronised_clock(device)
            found = self.separate(setup, images, **given).images
            seconds = {} if self.study.share else {"seconds": synchronised_clock(device) - start}
        costs = {name: cost / len(mixings) for name, cost in (seconds | memory).items()}
        return {"sdr": image_sdr(self.on_device(images), found).mean(-1), **costs}


class ConvolutiveTask(PannedTask):
    """Arberet 2012, section 6.3: sources 1 m away within 60 degrees and 15 apart, with oracle PCA mixing."""

    name = "convolutive"

    def choose(self, setup: Setup) -> list[list[Path]]:
        if setup.sources > 9:
            raise ConfigError(f"only 9 sources fit 15 degrees apart, not {setup.sources}; set fewer")
        return super().choose(setup)

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        slack = self.random(setup.sources, index).uniform(0, 120 - 15 * (setup.sources - 1), setup.sources)
        positions = [(angle, 1.0) for angle in np.sort(slack) + 15 * np.arange(setup.sources) - 60]
        return room_images(self.sources(paths), RATE, rt60=setup.rt60, spacing=setup.spacing, positions=positions)

    def mixing(self, setup: Setup, images: Wave) -> np.ndarray:
        spectra = StftOptions().at(RATE).analyse(torch.from_numpy(images)).movedim(-1, 1)
        return torch.linalg.eigh(spectra @ spectra.mH).eigenvectors[..., -1].permute(2, 0, 1).numpy()


class BlindTask(Task):
    """El Chami 2009, section 4: talkers or players at the positions of Table 2, with only their number given.

    Once each set of recordings has had its turn, they come again in other places.
    """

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
        sets = self.data.sets(pattern, {f"src_{n}": part for n, part in enumerate(parts, 1)})
        return [sets[index % len(sets)] for index in range(self.study.mixtures)]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Wave:
        positions = np.array(TALKERS if len(paths) == len(TALKERS) else PLAYERS)
        if paths in self.choose(setup)[:index]:
            random = np.random.default_rng([self.study.seed, index])
            positions = random.permutation(positions) + np.array([random.uniform(-10, 10), 0])
        return room_images(
            self.sources(paths), RATE, rt60=setup.rt60, spacing=setup.spacing, positions=positions.tolist()
        )

    def takes_batches(self, setup: Setup) -> bool:
        return setup.method != "auto"  # which would pick one method for all

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        # Only `alignment=oracle` looks at the references.
        found = self.separate(setup, images, n_sources=images.shape[-3], references=images)
        scores = metrics.bss_eval_images(images, found.images)
        return {name: getattr(scores, name).mean(-1) for name in self.measures}


class SisecTask(BlindTask):
    """The same on SiSEC's own images of three players, which the paper separated. Its trials are random starts."""

    name = "sisec"
    trials = "random starts"

    def choose(self, setup: Setup) -> list[list[Path]]:
        if self.data.synthesised:
            raise InputError("this experiment is on one recording of SiSEC; name its folder with data=DIR")
        parts = {f"img_{number}": "" for number in (1, 2, 3)}
        return self.data.sets("sisec/*_nodrums_synthconv_250ms_5cm", parts)[:1] * self.study.mixtures

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Any:
        """The images, and the seed of the start."""
        waves, rates = zip(*map(read_audio, paths), strict=True)
        if set(rates) != {RATE}:
            raise InputError(f"the images in {paths[0].parent} must be at {RATE} Hz, as SiSEC published them")
        return np.stack(waves), (self.study.seed + index) % 2**32

    def takes_batches(self, setup: Setup) -> bool:
        return False  # the items of a batch have one seed

    def score(self, setup: Setup, images: Any, label: str) -> Scores:
        seeded = replace(setup, overrides=(*(setup.overrides or ()), f"seed={images[1]}"))
        return super().score(seeded, images[0], label)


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
        if setup.intro:
            voice[: round(setup.intro * len(voice))] = 0
            voice /= voice.std()
        return np.stack([voice[: len(music)], music[: len(voice)]])[:, None]

    def score(self, setup: Setup, images: Wave, label: str) -> Scores:
        models = self.trained(setup, "singing", "music") if setup.model else None
        if models and not setup.default_segmenter:
            models.append(self.segmenter())
        spans = sung_spans(images[0, 0], RATE) if setup.spans else None
        found = self.separate(setup, images, models=models, vocal_spans=spans, references=images)
        return {"nsdr": float(metrics.nsdr(images[0, 0], found.images[0, 0], images.sum(0)[0]))}

    def segmenter(self) -> Model:
        """Trained on each recording of singing over one of music, after an introduction, and on remixes of bands."""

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
                if not self.data.synthesised:
                    stems = (
                        audio_files([bands], nested=True) if (bands := self.data.root / "multitracks").is_dir() else []
                    )
                    write_band_remixes(stems, [load(path) for path in self.data.files("train/singing")], Path(scratch))
                settings = ["sample_rate=11025", f"seed={self.study.seed}", "progress=false"]
                return train(scratch, "segmenter", overrides=settings, device=self.study.device)

        return self.learned("segmenter", Setup(), learn)


class DetectionTask(SongTask):
    """Ozerov 2007, section V-A: the errors of a segmentation at its threshold. Scores are kept for the DET curves."""

    name = "detection"
    measures = ("eer_percent", "miss_percent", "false_alarm_percent")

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
        shares = curve.eer, float(curve.misses[at_zero]), float(curve.false_alarms[at_zero])
        return {name: 100 * share for name, share in zip(self.measures, shares, strict=True)}
