"""From a resolved config to the checked objects that carry it out."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchsep.compat.frozen import picks_by_index
from torchsep.config.entries import build, known_layers
from torchsep.config.overrides import Config, split_choice
from torchsep.config.resolve import MethodLike, resolve, resolve_top_level
from torchsep.config.settings import RunOptions, StftOptions
from torchsep.layers.base import Layer
from torchsep.layers.chain import follow_stems
from torchsep.layers.needs import Needs
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import ConfigError


@dataclass(frozen=True)
class Method:
    """Everything about a separation that does not depend on the audio."""

    config: Config
    run: RunOptions
    stft: StftOptions
    layers: list[Layer]

    @property
    def name(self) -> str:
        return str(self.config["method"]["name"])

    @functools.cached_property
    def needs(self) -> Needs:
        return functools.reduce(Needs.including, (layer.all_needs() for layer in self.layers))

    def opening(self, first: int = 0) -> Needs:
        """What the layer that opens the stack needs, if that is run from this index."""
        every = [layer.all_needs() for layer in self.layers[first:]]
        return next((needs for needs in every if not needs.prepares), every[0])


@dataclass(frozen=True)
class Settings:
    """What the caller chose. The `method` is None for `auto`, which is chosen once the audio is known."""

    method: Method | None
    run: RunOptions
    device: torch.device
    overrides: Sequence[str]

    @staticmethod
    def checked(method: MethodLike, overrides: Sequence[str], device: str | torch.device | None = None) -> "Settings":
        """A `method=` override outranks the method, and a `device` the config's."""
        chosen, overrides = split_choice("method", method, overrides)
        if isinstance(chosen, str) and chosen == "auto":
            config = resolve_top_level(overrides, known_layers())
            made, run = (
                None,
                RunOptions.from_config(config | ({} if device is None else {"device": str(device)}), "config"),
            )
        else:
            run = (made := make_method(chosen, overrides, device)).run
        return Settings(made, run, pick_device(run.device), overrides)

    def suits(self, name: str) -> bool:
        """Whether the overrides can be meant for this method. Indices are into the stacks that were released."""
        try:
            self.picked(name)
        except ConfigError:
            return False
        return not picks_by_index(self.overrides)

    def picked(self, name: str) -> Method:
        """The method that `auto` stands for, with these overrides."""
        return make_method(name, self.overrides, self.run.device, alias="auto")


def make_method(
    method: MethodLike,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
    alias: str | None = None,
) -> Method:
    """Resolve and check any method but `auto`."""
    kinds = known_layers()
    config = resolve(method, overrides, kinds, alias)
    if device is not None:
        config["device"] = str(device)
    run = RunOptions.from_config({key: config[key] for key in config if key not in ("stft", "method")}, "config")
    stft = StftOptions.from_config(config["stft"], "stft")
    made = Method(config, run, stft, [build(entry, kinds) for entry in config["method"]["layers"]])
    if not made.needs.stft and any(override.lstrip("+").startswith("stft.") for override in overrides):
        raise ConfigError(f"method {made.name} works on the models' own STFT; set stft options when you train them")
    follow_stems(made.layers, {})
    return made


def check_opening(method: Method) -> None:
    """Refuse a stack that has nothing to start from, where no estimates are given."""
    if method.needs.estimate:
        openers = ", ".join(
            kind for kind, layer in known_layers().items() if not (layer.needs.estimate or layer.needs.prepares)
        )
        first = next(layer for layer in method.layers if not layer.needs.prepares)
        raise ConfigError(
            f"{first.kind} refines an earlier estimate; start the stack with one of {openers}, or give estimates"
        )
