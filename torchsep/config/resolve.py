"""From a method and overrides to a resolved config.

Hydra selects the method file and parses the overrides. Every layer is given all its options before the overrides
are applied, so any option can be set without a `+`, whether or not the file mentions it.
"""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchsep.compat import frozen
from torchsep.config.catalogue import builtin_file, builtin_methods, is_yaml, plugin_methods
from torchsep.config.entries import Kinds, expand_all, split_chain, walk
from torchsep.config.overrides import Config, NoSuchChoiceError, compose_file, parse, read_yaml, set_key
from torchsep.config.settings import StftOptions
from torchsep.layers.base import Layer
from torchsep.runtime.errors import ConfigError, unknown_name
from torchsep.runtime.options import plain_data

METHOD_KEYS = ("name", "needs", "good_for", "stft", "layers")
# A name or a path; a layer or a list of them; or what a method file or a saved config.yaml holds.
MethodLike = str | os.PathLike[str] | Layer | Sequence[Layer | str | Mapping[str, Any]] | Mapping[Any, Any]


def resolve(method: MethodLike, overrides: Sequence[str], kinds: Kinds, alias: str | None = None) -> Config:
    """The config as plain data, with every option spelled out. `alias` is a second name for the method's options."""
    for_hydra = [override for override in overrides if override.lstrip("+").startswith("hydra.")]
    config = _select(method, for_hydra, kinds)
    name = str(config["method"].get("name", method))
    if isinstance(method, str) and config["method"] == builtin_file("method", method):
        config["method"] = frozen.stack_for(method, overrides) or config["method"]
    for key in config["method"]:
        if key not in METHOD_KEYS:
            raise unknown_name(f"key in method {name}:", key, METHOD_KEYS)
    method_stft = config["method"].get("stft", {})
    if not isinstance(method_stft, dict) or not isinstance(config["stft"], dict):
        raise ConfigError(f"stft in method {name} must be a mapping such as {{length_ms: 64}}")
    config["stft"] = dataclasses.asdict(StftOptions()) | config["stft"] | method_stft
    config["method"] = {
        "name": name,
        "layers": expand_all(config["method"].get("layers"), f"layers in method {name}", kinds),
    }
    for override in overrides:
        if override not in for_hydra:
            _apply(config, *parse(override), kinds, [name, alias or name])
            config["method"]["layers"] = expand_all(config["method"]["layers"], "method.layers", kinds)
    return config


def resolve_top_level(overrides: Sequence[str], kinds: Kinds) -> Config:
    """The keys that hold for any method. Other overrides wait until `auto` has picked one, if they could apply."""
    config = {key: value for key, value in compose_file("config").items() if key not in ("stft", "method")}
    for path, value in map(parse, overrides):
        if path[0] in config:
            set_key(config, path, 0, value)
        elif path[0] not in (*kinds, "stft", "method", "hydra") and not (path[1:] and builtin_file("method", path[0])):
            entries = [{"layer": kind} | layer.defaults() for kind, layer in kinds.items() if not layer.nested()]
            raise _unknown_option(path, list(config), entries)
    return config


def _select(method: MethodLike, overrides: list[str], kinds: Kinds) -> Config:
    if not isinstance(method, str | os.PathLike):
        return _from_content(plain_data(method), None, overrides, kinds)
    name = os.fspath(method)
    if is_yaml(name):
        return _from_file(Path(name), overrides, kinds)
    if re.fullmatch(r"\w[\w./-]*", name):
        chain, builtin = split_chain(name, kinds), builtin_file("method", name)
        if not builtin and name in (theirs := plugin_methods()):
            return _from_file(theirs[name], overrides, kinds)
        # Layers joined by hyphens need no search for a file, unless there are more places to search.
        if overrides or not chain or builtin:
            with suppress(NoSuchChoiceError):
                return compose_file("config", overrides, method=name)
        if chain:
            return _from_content(chain, name, overrides, kinds)
    raise unknown_name("method", name, [*builtin_methods(), *plugin_methods()])


def _from_file(path: Path, overrides: list[str], kinds: Kinds) -> Config:
    content = read_yaml(path, "a method; it needs a line such as 'layers: [lgm, gsmm]'")
    return _from_content(content, path.stem, overrides, kinds)


def _from_content(content: Any, name: str | None, overrides: list[str], kinds: Kinds) -> Config:
    config = compose_file("config", overrides)
    if isinstance(content, dict) and isinstance(content.get("method"), dict):  # as it is saved beside stems
        config |= {key: value for key, value in content.items() if key in config}
        content = content["method"]
    elif not isinstance(content, dict) or (name is None and "layer" in content):
        layers = expand_all(content if isinstance(content, list) else [content], "method", kinds)
        # The opening layer's own method says which STFT suits it.
        opening = next((entry for entry in layers if not kinds[entry["layer"]].needs.prepares), layers[0])
        content = {"stft": (builtin_file("method", opening["layer"]) or {}).get("stft", {}), "layers": layers}
    name = name or "-".join(entry["layer"] for entry in expand_all(content.get("layers"), "method.layers", kinds))
    return config | {"method": {"name": name} | content}


def _apply(config: Config, path: list[str], value: Any, kinds: Kinds, names: list[str]) -> None:
    """Set a key. `gsmm.states` is short for that option of every gsmm layer, and `NAME.states` of every layer."""
    entries = list(walk(config["method"]["layers"], kinds))
    if len(path) == 1 or (path[0] in config and path[0] not in kinds):
        if path[0] not in config:
            raise _unknown_option(path, list(config), entries)
        return set_key(config, path, 0, value)
    targets = [entry for entry in entries if entry["layer"] == path[0]]
    targets = targets or [entry for entry in entries if entry["layer"] == frozen.SUCCESSORS.get((names[0], path[0]))]
    if path[0] in names and not any(path[1] in entry for entry in targets):
        options = dict.fromkeys(key for entry in entries for key in entry if key != "layer")
        if path[1] not in options:
            raise unknown_name(f"{path[0]} option", path[1], options)
        targets = [entry for entry in entries if path[1] in entry]
    if not targets and path[0] in kinds:
        raise ConfigError(f"cannot set {'.'.join(path)}: method {names[0]} has no {path[0]} layer")
    if not targets and builtin_file("method", path[0]):
        raise ConfigError(f"cannot set {'.'.join(path)}: the method is {names[0]}; write {names[0]}.{path[1]}")
    if not targets:
        raise _unknown_option(path, list(config), entries)
    for entry in targets:
        set_key(entry, path, 1, value)


def _unknown_option(path: list[str], keys: list[str], layers: list[Config]) -> ConfigError:
    """For a path that starts with none of the top-level `keys`, and with no layer's name."""
    options = {f"{layer['layer']}.{key}" for layer in layers for key in layer}
    options |= {f"stft.{field.name}" for field in dataclasses.fields(StftOptions)}
    if meant := sorted(name for name in options if name.endswith(f".{path[0]}") and not name.endswith(".layer")):
        return ConfigError(f"unknown option {path[0]!r}; did you mean {' or '.join(map(repr, meant))}?")
    names = list(dict.fromkeys([*keys, "stft", "method"]))
    return unknown_name("option", ".".join(path), [*names, *sorted(options)] if len(path) > 1 else names)
