"""From a method's name and overrides to a resolved config.

Hydra selects the method file and parses the overrides. Every layer is given all its options before the overrides
are applied, so any option can be set without a `+`, whether or not the file mentions it.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchsep.audio.stft import StftOptions
from torchsep.catalogue import builtin_file, builtin_methods
from torchsep.errors import ConfigError, unknown_name
from torchsep.methods.layer import LAYERS, expand_all, split_chain
from torchsep.overrides import Config, NoSuchChoiceError, compose_file, parse, read_yaml, set_key

METHOD_KEYS = ("name", "needs", "good_for", "stft", "layers")


def resolve(method: str, overrides: Sequence[str]) -> Config:
    """The config as plain data, with every option spelled out."""
    for_hydra = [override for override in overrides if override.lstrip("+").startswith("hydra.")]
    config = _select(method, for_hydra)
    for key in config["method"]:
        if key not in METHOD_KEYS:
            raise unknown_name(f"key in method {method}:", key, METHOD_KEYS)
    own_stft = config["method"].get("stft", {})
    if not isinstance(own_stft, dict) or not isinstance(config["stft"], dict):
        raise ConfigError(f"stft in method {method} must be a mapping such as {{length_ms: 64}}")
    config["stft"] = dataclasses.asdict(StftOptions()) | config["stft"] | own_stft
    layers = expand_all(config["method"].get("layers"), f"layers in method {method}")
    config["method"] = {"name": str(config["method"].get("name", method)), "layers": layers}
    for override in overrides:
        if override not in for_hydra:
            _apply(config, *parse(override))
            config["method"]["layers"] = expand_all(config["method"]["layers"], "method.layers")
    return config


def _select(method: str, overrides: list[str]) -> Config:
    if method.lower().endswith((".yaml", ".yml")):
        content = read_yaml(Path(method), "a method; it needs a line such as 'layers: [lgm, gsmm]'")
        config = compose_file("config", overrides)
        if isinstance(content.get("method"), dict):  # a config that was saved beside stems
            return config | {key: value for key, value in content.items() if key in config}
        return config | {"method": {"name": Path(method).stem} | content}
    if re.fullmatch(r"\w[\w./-]*", method):
        chain = split_chain(method)
        # Layers joined by hyphens need no search for a file, unless there are more places to search.
        if overrides or not chain or builtin_file("method", method):
            with suppress(NoSuchChoiceError):
                return compose_file("config", overrides, method=method)
        if chain:
            # The opening layer's own method says which STFT suits it.
            stft = (builtin_file("method", chain[0]) or {}).get("stft", {})
            return compose_file("config", overrides) | {"method": {"stft": stft, "layers": chain}}
    raise unknown_name("method", method, builtin_methods())


def _apply(config: Config, path: list[str], value: Any) -> None:
    """Set a key. `gsmm.states` is short for that option of every gsmm layer."""
    if path[0] in LAYERS and len(path) > 1:
        targets = [layer for layer in walk(config["method"]["layers"]) if layer["layer"] == path[0]]
        if not targets:
            raise ConfigError(f"cannot set {'.'.join(path)}: method {config['method']['name']} has no {path[0]} layer")
        for layer in targets:
            set_key(layer, path, 1, value)
    elif path[0] not in config:
        raise unknown_option(path, list(config), list(walk(config["method"]["layers"])))
    else:
        set_key(config, path, 0, value)


def unknown_option(path: list[str], keys: list[str], layers: list[Config]) -> ConfigError:
    """For a path that starts with none of the top-level `keys`, and with no layer's name."""
    options = {f"{layer['layer']}.{key}" for layer in layers for key in layer}
    options |= {f"stft.{field.name}" for field in dataclasses.fields(StftOptions)}
    if meant := sorted(name for name in options if name.endswith(f".{path[0]}") and not name.endswith(".layer")):
        return ConfigError(f"unknown option {path[0]!r}; did you mean {' or '.join(map(repr, meant))}?")
    names = list(dict.fromkeys([*keys, "stft", "method"]))
    return unknown_name("option", ".".join(path), [*names, *sorted(options)] if len(path) > 1 else names)


def walk(layers: list[Config]) -> Iterator[Config]:
    """The layers and all inside them."""
    for layer in layers:
        yield layer
        for name in LAYERS[layer["layer"]].nested:
            yield from walk(layer[name] or [])
