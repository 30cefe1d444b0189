"""From a kind of model and overrides to a checked recipe for training."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch

from torchsep.config.catalogue import builtin, is_yaml
from torchsep.config.overrides import Config, compose_file, parse, read_yaml, set_key, split_choice
from torchsep.config.settings import CommonOptions, StftOptions
from torchsep.runtime import plugins
from torchsep.runtime.devices import free_bytes
from torchsep.runtime.errors import ConfigError, unknown_name
from torchsep.runtime.options import MOST_VALUE, option
from torchsep.training.trainer import TRAINERS, Trainer

# The rest of a GPU's free memory is for the working tensors.
CPU_BUDGET_BYTES, GPU_BUDGET_SHARE = 128 * 2**20, 0.5


@dataclass(frozen=True)
class TrainOptions(CommonOptions):
    """The top-level keys of conf/train.yaml."""

    sample_rate: int = option(16_000, low=1000, high=192_000)
    memory_mb: float | Literal["auto"] = option("auto", low=0, high=MOST_VALUE)
    tensorboard: str | None = None

    def budget_bytes(self, device: torch.device) -> float:
        """For the spectra that stay on the device."""
        if self.memory_mb != "auto":
            return self.memory_mb * 2**20
        return CPU_BUDGET_BYTES if device.type == "cpu" else GPU_BUDGET_SHARE * free_bytes(device)


@dataclass(frozen=True)
class Recipe:
    """Everything about training that does not depend on the audio."""

    name: str
    run: TrainOptions
    trainers: list[tuple[Trainer, StftOptions]]

    def summary(self) -> Config:
        """The settings that decide the model, as plain data."""
        entries = [
            {"kind": trainer.kind, **trainer.recorded_options(), "stft": dataclasses.asdict(stft)}
            for trainer, stft in self.trainers
        ]
        return {
            "seed": self.run.seed,
            "dtype": self.run.dtype,
            "sample_rate": self.run.sample_rate,
            "codebooks": entries,
        }


def make_recipe(model: str, overrides: Sequence[str]) -> Recipe:
    """`model.states=64` and `stft.length_ms=64` reach every codebook, and `model.codebooks.0.states=64` one."""
    name, overrides = split_choice("model", model, overrides)
    plugins.load_all()
    if is_yaml(name):
        content = read_yaml(Path(name), "a model; it needs a line such as 'codebooks: [{kind: gmm, states: 64}]'")
        name, config = Path(name).stem, compose_file("train") | {"model": content}
    elif name in builtin("model"):
        config = compose_file("train", model=name)
    elif name in TRAINERS:
        config = compose_file("train") | {"model": {"codebooks": [{"kind": name}]}}
    else:
        raise unknown_name("model", name, builtin("model") | TRAINERS)
    entries = config["model"].get("codebooks")
    if not isinstance(entries, list) or not entries or len(config["model"]) > 1:
        raise ConfigError(f"model {name} must hold just a list of codebooks, such as 'codebooks: [{{kind: gmm}}]'")
    stft = config.pop("stft")
    config["model"]["codebooks"] = [_expand(entry, stft) for entry in entries]
    if analysis := TRAINERS[entries[0]["kind"]].usual_analysis:
        config["sample_rate"] = analysis[0]
    for override in overrides:
        _apply(config, *parse(override))
    entries = config.pop("model")["codebooks"]
    built = [_build(_expand(entry, stft)) for entry in entries]
    run = TrainOptions.from_config(config, "config")
    for trainer, options in built:
        if len(built) > 1 and not trainer.of_one_source:
            raise ConfigError(
                f"a {trainer.kind} learns from several stems and not from one source; give it a model of its own"
            )
        trainer.check(options.at(run.sample_rate), run.sample_rate)
    return Recipe(name, run, built)


def _expand(entry: Any, stft: Config) -> Config:
    if not isinstance(entry, dict) or not isinstance(entry.get("stft", {}), dict):
        raise ConfigError(f"a codebook is a mapping such as {{kind: gmm, stft: {{length_ms: 64}}}}, not {entry!r}")
    if str(entry.get("kind")) not in TRAINERS:
        raise unknown_name("kind of codebook", entry.get("kind"), TRAINERS)
    defaults = TRAINERS[entry["kind"]].defaults()
    if analysis := TRAINERS[entry["kind"]].usual_analysis:
        rate, own = analysis
        stft = {"window": own.window, "length_ms": 1000 * own.length / rate, "overlap": 1 - own.hop / own.length}
    return defaults | entry | {"stft": stft | entry.get("stft", {})}


def _build(entry: Config) -> tuple[Trainer, StftOptions]:
    kind, stft = entry.pop("kind"), entry.pop("stft")
    return TRAINERS[kind].from_config(entry, kind), StftOptions.from_config(stft, "stft")


def _apply(config: Config, path: list[str], value: Any) -> None:
    entries = config["model"]["codebooks"]
    options = sorted({key for entry in entries for key in entry} - {"kind", "stft"})
    if path[0] == "stft" and len(path) > 1:
        for entry in entries:
            set_key(entry, path, 0, value)
    elif path[0] == "model" and len(path) <= 2:
        if path[-1] not in options:
            raise unknown_name("model option", path[-1], options)
        for entry in entries:
            if path[1] in entry:
                entry[path[1]] = value
    elif path[-1] in options and path[0] != "model":
        raise ConfigError(f"unknown option {'.'.join(path)!r}; did you mean 'model.{path[-1]}'?")
    elif path[0] not in config:
        raise unknown_name("option", ".".join(path), [*config, "stft.length_ms"])
    else:
        set_key(config, path, 0, value)
