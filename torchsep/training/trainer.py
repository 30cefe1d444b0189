"""The interface of a kind of model's training."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from torchsep.kernels.signal.stft import Stft
from torchsep.models.parts import Part
from torchsep.runtime.options import Options
from torchsep.runtime.plugins import Registry
from torchsep.training.checkpoints import Checkpoints
from torchsep.training.corpus import Clip, Corpus
from torchsep.training.history import History
from torchsep.training.processes import Processes

TRAINERS = Registry[type["Trainer"]]("trainer")


@dataclass(frozen=True)
class Training:
    """The circumstances of one trainer's fit.

    Attributes:
        seed: For its random numbers.
        like: An empty tensor with the device and the precision to work in.
        tick: To call after each of its `Trainer.steps`.
        history: Its `add` takes the score after each iteration, such as the log-likelihood, for `Model.histories`.
    """

    seed: int
    like: Tensor
    budget_bytes: float
    processes: Processes
    checkpoints: Checkpoints | None
    tick: Callable[[], None]
    history: History = field(default_factory=History)


@dataclass(frozen=True)
class Trainer(Options, ABC):
    """Learns one `models.Part`. It is a frozen dataclass whose fields are its options.

    Attributes:
        kind: Setting it makes `model=KIND` train with it.
    """

    kind: ClassVar[str]
    # A model of one source may hold several parts. Any other holds one.
    of_one_source: ClassVar[bool] = False
    # The sample rate and the STFT that it has by default, if they are not those of conf/train.yaml.
    usual_analysis: ClassVar[tuple[int, Stft] | None] = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            TRAINERS.add(cls.kind, cls)

    def recorded_options(self) -> dict[str, Any]:
        """As the model file records them. A file may be passed on, so they hold no path."""
        return asdict(self)

    def check(self, stft: Stft, sample_rate: int) -> None:
        """Raise ConfigError if it cannot work with these, before any audio is read."""

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        """Sort out the audio. By default a file's name says which stem it is, and stems are in alphabetical order."""
        names = [clip.path.stem for clip in clips]
        return Corpus(clips, tuple(sorted(set(names))), labels=names)

    @abstractmethod
    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Part:
        """Return what was learned, on the CPU. The STFT and the sample rate are the config's. Autograd is off."""

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        """How many times `fit` calls `training.tick` in this process, for the progress."""
        return 0
