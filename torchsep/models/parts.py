"""The parts of a trained model. Each kind says how it is saved and loaded."""

import dataclasses
import typing
from typing import Any, ClassVar, Self

from torch import Tensor

from torchsep.kernels.signal.stft import Stft, Window
from torchsep.runtime.plugins import Registry

PARTS = Registry[type["Part"]]("kind of model")
MOST_WINDOW_SECONDS = 20


class Part:
    """What a trainer learns. Subclass it as a dataclass of tensors, numbers, strings and STFTs, and it can be saved.

    Attributes:
        kind: Setting it lets `load_model` open files that hold such a part.
        method: The method that `auto` runs when it is given such a model.
    """

    kind: str
    method: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            PARTS.add(cls.kind, cls)

    def method_for(self, stems: tuple[str, ...]) -> str | None:
        # Its `method`, where that depends on the stems of the model.
        return self.method

    def highest_rate(self, sample_rate: int) -> int:
        # That of the audio it separates as it is, if it was trained at `sample_rate`.
        return sample_rate

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Its settings, as JSON can hold them, and its tensors."""
        settings, tensors = {}, {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), Tensor):
                tensors[field.name] = value
            elif value is not None or field.default is not None:
                settings[field.name] = dataclasses.asdict(value) if isinstance(value, Stft) else value
        return settings, tensors

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor], sample_rate: int) -> Self:
        """The part that `stored` gave these for. Raise ValueError if they do not fit together."""
        values = {name: _stft(value, sample_rate) if _is_stft(value) else value for name, value in settings.items()}
        return cls(**values, **tensors)


def _is_stft(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {field.name for field in dataclasses.fields(Stft)}


def _stft(settings: dict[str, Any], sample_rate: int) -> Stft:
    length, hop = (stft := Stft(**settings)).length, stft.hop
    sizes = type(length) is type(hop) is int and 1 <= hop <= length <= MOST_WINDOW_SECONDS * sample_rate
    if not sizes or stft.window not in typing.get_args(Window):
        raise ValueError(f"it has no valid STFT: {stft}")
    return stft
