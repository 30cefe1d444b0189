"""From a method's name and overrides to a resolved config.

Hydra selects the method file and parses the overrides. Every layer is given all its options before the overrides
are applied, so any option can be set without a `+`, whether or not the file mentions it.
"""

import copy
import dataclasses
import functools
import re
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchsep.audio.stft import StftOptions
from torchsep.catalogue import builtin_methods
from torchsep.errors import ConfigError, one_line, unknown_name
from torchsep.files.text import read_text
from torchsep.methods.layer import LAYERS, expand_all, split_chain

Config = dict[str, Any]
METHOD_KEYS = ("name", "needs", "good_for", "stft", "layers")
_hydra_lock = threading.Lock()


def split_method(method: str, overrides: Sequence[str]) -> tuple[str, list[str]]:
    """The method that is finally asked for, and the other overrides. A method's path never meets Hydra's grammar."""
    if isinstance(overrides, str) or not all(isinstance(override, str) for override in overrides):
        raise ConfigError(f'overrides must be a list of "key=value" strings, not {overrides!r}')
    chosen = [override.removeprefix("method=") for override in overrides if override.startswith("method=")]
    return [method, *chosen][-1], [override for override in overrides if not override.startswith("method=")]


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
            _apply(config, *_parse(override))
            config["method"]["layers"] = expand_all(config["method"]["layers"], "method.layers")
    return config


def _select(method: str, overrides: list[str]) -> Config:
    if method.lower().endswith((".yaml", ".yml")):
        content = _read_method_file(Path(method))
        config = _compose(overrides)
        if isinstance(content.get("method"), dict):  # a config that was saved beside stems
            return config | {key: value for key, value in content.items() if key in config}
        return config | {"method": {"name": Path(method).stem} | content}
    if re.fullmatch(r"\w[\w./-]*", method):
        try:
            return _compose([f"method='{method}'", *overrides])
        except MissingConfigException:
            if chain := split_chain(method):
                # The opening layer's own method says which STFT suits it.
                stft = builtin_methods().get(chain[0], {}).get("stft", {})
                return _compose(overrides) | {"method": {"stft": stft, "layers": chain}}
    raise unknown_name("method", method, builtin_methods())


def _compose(overrides: list[str]) -> Config:
    # Composing takes as long as a quick method does. Only the package's own files are sure not to change.
    own = all(override.startswith("method=") for override in overrides)
    return copy.deepcopy(_compose_once(*overrides)) if own else _compose_once.__wrapped__(*overrides)


@functools.cache
def _compose_once(*overrides: str) -> Config:
    # The caller may be a Hydra application itself, so its global state is put back afterwards.
    with _hydra_lock:
        callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
        try:
            with initialize_config_module("torchsep.conf", version_base=None):
                config = OmegaConf.to_container(compose("config", list(overrides)), resolve=True)
        except MissingConfigException:
            raise
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise ConfigError(f"cannot compose the config: {one_line(error)}") from None
        finally:
            GlobalHydra.instance().hydra = callers
    assert isinstance(config, dict)
    return {str(key): value for key, value in config.items()}


def _read_method_file(path: Path) -> Config:
    text = read_text(path)
    try:
        content = OmegaConf.to_container(OmegaConf.create(text)) if isinstance(yaml.safe_load(text), dict) else None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise ConfigError(f"{path} is not valid YAML: {one_line(error)}") from None
    if not isinstance(content, dict):
        raise ConfigError(f"{path} is not a method; it needs a line such as 'layers: [lgm, gsmm]'")
    return {str(key): value for key, value in content.items()}


def _parse(override: str) -> tuple[list[str], Any]:
    try:
        parsed = OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        raise ConfigError(f"cannot read the override {override!r}; write key=value, or key=[1,2] for a list") from None
    if parsed.is_sweep_override() or parsed.is_delete():
        raise ConfigError(f"{override!r} must set one value; write key=value, or key=[1,2] for a list")
    return parsed.key_or_group.split("."), parsed.value()


def _apply(config: Config, path: list[str], value: Any) -> None:
    """Set a key. `gsmm.states` is short for that option of every gsmm layer."""
    if path[0] in LAYERS and len(path) > 1:
        targets = [layer for layer in _walk(config["method"]["layers"]) if layer["layer"] == path[0]]
        if not targets:
            raise ConfigError(f"cannot set {'.'.join(path)}: method {config['method']['name']} has no {path[0]} layer")
        for layer in targets:
            _set(layer, path, 1, value)
    elif path[0] not in config:
        options = {f"{layer['layer']}.{key}" for layer in _walk(config["method"]["layers"]) for key in layer}
        options |= {f"stft.{key}" for key in config["stft"]}
        meant = sorted(name for name in options if name.endswith(f".{path[0]}") and not name.endswith(".layer"))
        if meant:
            raise ConfigError(f"unknown option {path[0]!r}; did you mean {' or '.join(map(repr, meant))}?")
        raise unknown_name("option", ".".join(path), [*config, *sorted(options)] if len(path) > 1 else config)
    else:
        _set(config, path, 0, value)


def _set(node: Any, path: list[str], depth: int, value: Any) -> None:
    keys: dict[str, Any] = {}
    if isinstance(node, dict | list):
        keys = {str(key): key for key in (node if isinstance(node, dict) else range(len(node)))}
    if path[depth] not in keys:
        raise unknown_name(f"{'.'.join(path[:depth])} option", path[depth], keys)
    key = keys[path[depth]]
    if depth + 1 < len(path):
        _set(node[key], path, depth + 1, value)
    elif depth == 0 and isinstance(node[key], dict):
        raise ConfigError(f"{key} is a section; set one of its options, such as {key}.{list(node[key])[-1]}")
    else:
        node[key] = value


def _walk(layers: list[Config]) -> Iterator[Config]:
    for layer in layers:
        yield layer
        for name in LAYERS[layer["layer"]].nested:
            yield from _walk(layer[name])
