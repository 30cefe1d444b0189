"""From a resolved config to the checked objects that carry it out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

import torch

from torchsep.audio.stft import StftOptions
from torchsep.config import resolve, unknown_option
from torchsep.devices import pick_device
from torchsep.errors import ConfigError
from torchsep.methods.layer import LAYERS, Layer, build_stack, expand
from torchsep.methods.mask_net import NetworkMask
from torchsep.options import Options, option
from torchsep.overrides import Config, parse
from torchsep.spectral import cues
from torchsep.spectral.model import Model, codebooks

# Up to this length, `auto` takes its time over a panned mix.
PATIENT_SECONDS = 60
VOICE_AND_MUSIC = ("voice", "music")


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

    compile: Literal["auto", True, False] = "auto"
    band_hz: Literal["auto"] | float | None = option("auto", low=1000)
    block_seconds: Literal["auto"] | float | None = option("auto", low=1)


@dataclass(frozen=True)
class Plan:
    """Everything about a separation that does not depend on the audio."""

    config: Config
    run: RunOptions
    device: torch.device
    stft: StftOptions
    layers: list[Layer]

    @property
    def name(self) -> str:
        return str(self.config["method"]["name"])

    @property
    def spatial(self) -> bool:
        return any(layer.spatial for top in self.layers for layer in top.walk())

    @property
    def trained(self) -> bool:
        return any(layer.trained for top in self.layers for layer in top.walk())

    @property
    def song(self) -> bool:
        return any(layer.song for top in self.layers for layer in top.walk())

    @property
    def stems(self) -> tuple[str, ...]:
        """Their names, if the method decides them."""
        return VOICE_AND_MUSIC if self.song else self.layers[0].stems

    @property
    def stereo(self) -> bool:
        return any(layer.stereo for layer in self.layers)

    @property
    def dtype(self) -> torch.dtype:
        return self.run.torch_dtype

    @property
    def locates(self) -> bool:
        return any(layer.locates for top in self.layers for layer in top.walk())

    @property
    def own_stft(self) -> bool:
        """Whether `stft` decides anything, as it does not where the models' STFT is used."""
        return any(layer.own_stft for layer in self.layers)

    @property
    def opens_with_mask_net(self) -> bool:
        return any(isinstance(layer, NetworkMask) for layer in self.layers[0].walk())

    def band_rate(self, models: Sequence[Model]) -> float:
        """The highest sample rate that a stack which separates by sound can use."""
        if self.layers[0].own_stft and not self.trained:
            return math.inf
        return max(models[0].sample_rate, cues.RATE * self.opens_with_mask_net)

    @property
    def block_seconds(self) -> float:
        """Blind models do best on short stretches, adapted ones need more, and a song's pauses may be anywhere."""
        if self.layers[0].spatial:
            return 15 if self.layers[0].blind else 10
        if self.opens_with_mask_net:
            return 15
        return 120 if self.song else 60


def make_plan(method: str, overrides: Sequence[str], device: str | torch.device | None = None) -> Plan:
    """Resolve and check a named method. A `device` outranks the config's."""
    config = resolve(method, overrides)
    if device is not None:
        config["device"] = str(device)
    run = RunOptions.from_config({key: config[key] for key in config if key not in ("stft", "method")}, "config")
    stft = StftOptions.from_config(config["stft"], "stft")
    layers = build_stack(config["method"]["layers"])
    plan = Plan(config, run, pick_device(run.device), stft, layers)
    if not plan.own_stft and any(override.lstrip("+").startswith("stft.") for override in overrides):
        raise ConfigError(f"method {method} works on the models' own STFT; set stft options when you train them")
    return plan


def run_options(method: str, overrides: Sequence[str], device: str | torch.device | None = None) -> RunOptions:
    """The top-level settings, which are needed before `auto` has picked a method."""
    if method != "auto":
        return make_plan(method, overrides, device).run
    names = [option.name for option in fields(RunOptions)]
    values = {}
    for path, value in map(parse, overrides):
        if path[0] not in (*names, *LAYERS, "stft", "method", "hydra"):
            raise unknown_option(path, names, [expand(kind) for kind in LAYERS if not LAYERS[kind].nested])
        if len(path) == 1 and path[0] in names:
            values[path[0]] = value
    return RunOptions.from_config(values if device is None else values | {"device": str(device)}, "config")


def pick_method(channels: int, sources: int, seconds: float, room: bool, per_frequency: bool) -> str:
    """What `auto` stands for, in a room that was found blindly or with mixing that may be per frequency."""
    if room:
        return "room" if channels == 2 else "array"
    if per_frequency:
        return "convolutive"
    if sources <= channels:  # the filter is then the matrix's inverse, whatever the models say
        return "lgm"
    return "panned" if seconds <= PATIENT_SECONDS else "panned-fast"


def pick_decoder(models: Sequence[Model]) -> str:
    """What `auto` stands for with trained models: the best method for the kinds of codebook that all of them hold."""
    kinds = set.intersection(*({book.kind for book in codebooks(model)} for model in models))
    if {"gmm", "nmf"} <= kinds:
        return "codebooks"
    for kind, method in (("gmm", "gmm-adapted"), ("gsmm", "gsmm-soft"), ("nmf", "nmf"), ("ar", "gsmm-soft")):
        if kind in kinds:
            return method
    listed = ", ".join(f"{model.name} is {model.kind}" for model in models)
    raise ConfigError(f"the models do not fit together: {listed}; train them with the same model= setting")
