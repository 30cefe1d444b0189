"""From a kind of model and overrides to a checked recipe for training."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsep.config.catalogue import builtin, is_yaml
from torchsep.config.overrides import Config, compose_file, parse, read_yaml, set_key, split_choice
from torchsep.config.settings import CommonOptions, StftOptions
from torchsep.models.voice.cues import RATE, STFT
from torchsep.runtime.errors import ConfigError, unknown_name
from torchsep.runtime.options import option
from torchsep.training import survey_learners  # noqa: F401  (importing them makes them known)
from torchsep.training.learners import LEARNERS, Learner
from torchsep.training.mask_net import MaskNetLearner
from torchsep.training.segmenter import SegmenterLearner


def _kinds() -> dict[str, type[Learner] | type[MaskNetLearner]]:
    return {**LEARNERS, MaskNetLearner.kind: MaskNetLearner}


@dataclass(frozen=True)
class TrainOptions(CommonOptions):
    """The top-level keys of conf/train.yaml."""

    sample_rate: int = option(16_000, low=1000, high=192_000)
    memory_mb: float = option(128, low=0)


@dataclass(frozen=True)
class Recipe:
    """Everything about training that does not depend on the audio."""

    name: str
    run: TrainOptions
    codebooks: list[tuple[Learner | MaskNetLearner, StftOptions]]

    def summary(self) -> Config:
        """The settings that decide the model, as plain data."""
        entries = [
            {"kind": learner.kind, **dataclasses.asdict(learner), "stft": dataclasses.asdict(stft)}
            for learner, stft in self.codebooks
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
    if is_yaml(name):
        own = read_yaml(Path(name), "a model; it needs a line such as 'codebooks: [{kind: gmm, states: 64}]'")
        name, config = Path(name).stem, compose_file("train") | {"model": own}
    elif name in builtin("model"):
        config = compose_file("train", model=name)
    else:
        raise unknown_name("model", name, builtin("model"))
    entries = config["model"].get("codebooks")
    if not isinstance(entries, list) or not entries or len(config["model"]) > 1:
        raise ConfigError(f"model {name} must hold just a list of codebooks, such as 'codebooks: [{{kind: gmm}}]'")
    stft = config.pop("stft")
    config["model"]["codebooks"] = [_expand(entry, stft) for entry in entries]
    for override in overrides:
        _apply(config, *parse(override))
    entries = config.pop("model")["codebooks"]
    built = [_build(_expand(entry, stft)) for entry in entries]
    run = TrainOptions.from_config(config, "config")
    for learner, options in built:
        if len(built) > 1 and isinstance(learner, SegmenterLearner | MaskNetLearner):
            raise ConfigError(
                f"a {learner.kind} learns from whole songs and not from one source; give it a model of its own"
            )
        if isinstance(learner, MaskNetLearner) and (run.sample_rate, options.at(RATE)) != (RATE, STFT):
            raise ConfigError("a mask-net's cues fix its sample rate and STFT; leave sample_rate and stft as they are")
    return Recipe(name, run, built)


def _expand(entry: Any, stft: Config) -> Config:
    if not isinstance(entry, dict) or not isinstance(entry.get("stft", {}), dict):
        raise ConfigError(f"a codebook is a mapping such as {{kind: gmm, stft: {{length_ms: 64}}}}, not {entry!r}")
    if str(entry.get("kind")) not in _kinds():
        raise unknown_name("kind of codebook", entry.get("kind"), _kinds())
    defaults = {field.name: field.default for field in dataclasses.fields(_kinds()[entry["kind"]])}
    if entry["kind"] == MaskNetLearner.kind:
        stft = {"window": STFT.window, "length_ms": 1000 * STFT.length / RATE, "overlap": 1 - STFT.hop / STFT.length}
    return defaults | entry | {"stft": stft | entry.get("stft", {})}


def _build(entry: Config) -> tuple[Learner | MaskNetLearner, StftOptions]:
    kind, stft = entry.pop("kind"), entry.pop("stft")
    return _kinds()[kind].from_config(entry, kind), StftOptions.from_config(stft, "stft")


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
