"""The settings that are no layer's: the top-level keys and the STFT."""

from dataclasses import dataclass
from typing import Literal

import torch

from torchsep.kernels.signal.stft import Stft, Window
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.options import MOST_VALUE, Options, option


@dataclass(frozen=True)
class CommonOptions(Options):
    """The top-level keys that separating and training share."""

    seed: int = option(0, low=0, high=2**32 - 1)
    device: str = "auto"
    dtype: Literal["float32", "float64"] = "float32"
    progress: Literal["auto", True, False] = "auto"

    @property
    def torch_dtype(self) -> torch.dtype:
        return torch.float64 if self.dtype == "float64" else torch.float32


@dataclass(frozen=True)
class RunOptions(CommonOptions):
    """The top-level keys of conf/config.yaml."""

    compile: Literal["auto", True, False] = "auto"  # a released key, which has no effect
    band_hz: Literal["auto"] | float | None = option("auto", low=1000, high=MOST_VALUE)
    block_seconds: Literal["auto"] | float | None = option("auto", low=1, high=MOST_VALUE)


@dataclass(frozen=True)
class StftOptions(Options):
    """An STFT in units of time, so that it means the same at every sample rate."""

    window: Window = "sine"
    length_ms: float = option(128.0, low=1, high=4000)
    overlap: float = option(0.5, low=0, high=0.99)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window == "hann" and self.overlap < 0.05:
            raise ConfigError("a hann window is zero at its ends, so it needs an overlap of at least 0.05")

    def at(self, sample_rate: float) -> Stft:
        return Stft.lasting(self.length_ms, sample_rate, self.overlap, self.window)
