"""What every task of an experiment does: choose files, mix them, and score a method."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsep.config.method import Settings
from torchsep.experiments.data import RATE, Data, load
from torchsep.experiments.instruments import Wave
from torchsep.experiments.study import Setup, Study
from torchsep.layers.stack import StackCache
from torchsep.metrics.ratios import image_sdr
from torchsep.models.trained import Model, load_model
from torchsep.pipeline.result import Separation
from torchsep.pipeline.run import separate_in_memory
from torchsep.runtime.devices import pick_device
from torchsep.training.api import train

# For a batch, each is a tensor (mixture,), or one number that holds for all.
Scores = Mapping[str, float | Tensor]
TASKS: dict[str, type["Task"]] = {}


def panning(sources: int) -> np.ndarray:
    """Gains (channel, source) that are 50 - 5N degrees apart around the centre, or 80 / N for more than eight."""
    angles = np.radians(45 + (np.arange(sources) - (sources - 1) / 2) * max(50 - 5 * sources, 80 / sources))
    return np.stack([np.cos(angles), np.sin(angles)])


def sdr_of_doing_nothing(images: Tensor) -> Tensor:
    """The mean SDR (...) over images (..., source, channel, sample) if each gets an equal share of the mixture."""
    return image_sdr(images, images.mean(-3, keepdim=True)).mean(-1)


@dataclass(frozen=True)
class Task(ABC):
    """How an experiment makes its mixtures and scores a method on them. The run resumes, and gives the intervals.

    Each method gets a `setup`, which is one cell of the table: its `method` and `overrides`, and the `kind` and the
    number of `sources` that the experiment's `conditions` set.

    Attributes:
        name: Setting it makes the task known to `task:` in an experiment's file.
        measures: The names of its scores. The first is the one that is plotted.
        study: Has the experiment's `mixtures`, `seconds`, `seed` and `device`.
        data: Has `root`, and `files(folder)` for the sound files below it. Without `data=`, those are synthesised.
        folder: The run's, for anything that is worth keeping.
    """

    name: ClassVar[str]
    measures: ClassVar[tuple[str, ...]]
    median: ClassVar[bool] = False  # whether that is what tables give, and not the mean
    trials: ClassVar[str] = "mixtures"  # what differs between those of a condition

    study: Study
    data: Data
    folder: Path
    cache: StackCache | None = None  # for the rows of one mixture, or of one batch

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TASKS[cls.name] = cls

    @classmethod
    def fitted_to(cls, study: Study, data: Data) -> Study:
        """With any conditions that only the data can tell."""
        return study

    @abstractmethod
    def choose(self, setup: Setup) -> list[list[Path]]:
        """The files of each mixture of a condition. More mixtures leave the first ones as they were."""

    @abstractmethod
    def mix(self, setup: Setup, paths: list[Path], index: int) -> Any:
        """What `score` is given, once for all rows: usually the true images (source, channel, sample) at 16 kHz."""

    @abstractmethod
    def score(self, setup: Setup, images: Any, label: str) -> Scores:
        """A number under each of the `measures`. `label` is a file name that no other cell and mixture has."""

    def suits(self, setup: Setup) -> bool:
        # Whether this cell of the table is run.
        return True

    def takes_batches(self, setup: Setup) -> bool:
        """Whether `score` also takes the images (mixture, source, channel, sample) of several mixtures, on a GPU."""
        return False

    def separate(self, setup: Setup, images: Wave, **given: Any) -> Separation:
        """The sum of images at 16 kHz, by the cell's method. It takes `n_sources`, `mixing` and the like."""
        settings = Settings.checked(setup.method, setup.overrides or ())
        return separate_in_memory(images.sum(-3), RATE, settings, given, cache=self.cache)

    def on_device(self, images: Wave) -> Tensor:
        return torch.from_numpy(images).to(pick_device(self.study.device))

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

    def random(self, sources: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self.study.seed, sources, index])

    def draws(self, folder: str, sources: int) -> list[list[Path]]:
        """For each mixture, that many different files of the folder."""
        paths = self.data.files(folder, sources)
        orders = (self.random(sources, index).permutation(len(paths)) for index in range(self.study.mixtures))
        return [[paths[n] for n in order[:sources]] for order in orders]

    def sources(self, paths: list[Path]) -> Wave:
        """The files' first `seconds` as (source, sample), in mono at 16 kHz and at unit power."""
        return np.stack([load(path, self.study.seconds) for path in paths])
