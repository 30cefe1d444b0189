"""Hydra's part in reading settings: composing the package's files, and the grammar of overrides.

Loading Hydra takes longer than a quick method does, so it is imported only where there is something for it to do.
"""

import re
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml

from torchsep.config.catalogue import builtin_file
from torchsep.io.text import read_text
from torchsep.io.yaml_text import load_yaml
from torchsep.runtime.errors import ConfigError, one_line, unknown_name

Config = dict[str, Any]
Choice = TypeVar("Choice")
_hydra_lock = threading.Lock()
# The overrides whose meaning in Hydra's grammar is beyond doubt: a decimal number or a lower-case word.
_PLAIN = re.compile(
    r"(?P<key>[a-z][a-z_-]*(\.[a-z0-9_]+)*)="
    r"((?P<number>(0|[1-9][0-9]*)(\.[0-9]+)?)|(?P<word>(?!inf$|nan$)[a-z][a-z0-9]*(:[0-9]+)?))"
)


class NoSuchChoiceError(ConfigError):
    """A group of conf/ has no file of the name that was asked for."""

    def __init__(self, missing: str) -> None:
        super().__init__(f"Hydra finds no config {missing}")
        self.missing = missing


def split_choice(group: str, default: Choice, overrides: Sequence[str]) -> tuple[Choice | str, list[str]]:
    """The method or model that is finally asked for, and the other overrides. Its path never meets Hydra's grammar."""
    if isinstance(overrides, str) or not all(isinstance(override, str) for override in overrides):
        raise ConfigError(f'overrides must be a list of "key=value" strings, not {overrides!r}')
    chosen = [override.removeprefix(f"{group}=") for override in overrides if override.startswith(f"{group}=")]
    return chosen[-1] if chosen else default, [
        override for override in overrides if not override.startswith(f"{group}=")
    ]


def compose_file(name: str, overrides: Sequence[str] = (), **choice: str) -> Config:
    """A file of conf/ as plain data, with a `choice` of its one group."""
    if (plain := None if overrides else _own_files(name, choice)) is not None:
        return plain
    from hydra import compose, initialize_config_module
    from hydra.core.global_hydra import GlobalHydra
    from hydra.errors import HydraException, MissingConfigException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    words = [*(f"{group}='{option}'" for group, option in choice.items()), *overrides]
    # The caller may be a Hydra application itself, so its global state is put back afterwards.
    with _hydra_lock:
        callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
        try:
            with initialize_config_module("torchsep.conf", version_base=None):
                config = OmegaConf.to_container(compose(name, words), resolve=True)
        except MissingConfigException as error:
            raise NoSuchChoiceError(str(error.missing_cfg_file)) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise ConfigError(f"cannot compose the config: {one_line(error)}") from None
        finally:
            GlobalHydra.instance().hydra = callers
    assert isinstance(config, dict)
    return {str(key): value for key, value in config.items()}


def _own_files(name: str, choice: dict[str, str]) -> Config | None:
    """What Hydra composes from a file whose defaults are itself and one group, if the package has that choice."""
    config = builtin_file(name)
    assert config is not None
    ((group, default),) = config.pop("defaults")[1].items()
    chosen = builtin_file(group, choice.get(group, default))
    return None if chosen is None or "defaults" in chosen else config | {group: chosen}


def read_yaml(path: Path, wanted: str) -> Config:
    """A user's own file of settings."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    text = read_text(path)
    try:
        content = OmegaConf.to_container(OmegaConf.create(text)) if isinstance(load_yaml(text), dict) else None
    except (ValueError, yaml.YAMLError, OmegaConfBaseException) as error:
        raise ConfigError(f"{path} is not valid YAML: {one_line(error)}") from None
    if not isinstance(content, dict):
        raise ConfigError(f"{path} is not {wanted}")
    return {str(key): value for key, value in content.items()}


def parse(override: str) -> tuple[list[str], Any]:
    """The keys that lead to a setting, and its value."""
    if plain := _PLAIN.fullmatch(override):
        return plain["key"].split("."), yaml.safe_load(plain["number"]) if plain["number"] else _word(plain["word"])
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        parsed = OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        raise ConfigError(f"cannot read the override {override!r}; write key=value, or key=[1,2] for a list") from None
    if parsed.is_sweep_override() or parsed.is_delete():
        raise ConfigError(f"{override!r} must set one value; write key=value, or key=[1,2] for a list")
    return parsed.key_or_group.split("."), parsed.value()


def _word(word: str) -> str | bool | None:
    return {"true": True, "false": False, "null": None}.get(word, word)


def set_key(node: Any, path: list[str], depth: int, value: Any) -> None:
    """Set an existing key. `node` is where the first `depth` keys of the path lead."""
    keys: dict[str, Any] = {}
    if isinstance(node, dict | list):
        keys = {str(key): key for key in (node if isinstance(node, dict) else range(len(node)))}
    if path[depth] not in keys:
        raise unknown_name(f"{'.'.join(path[:depth])} option", path[depth], keys)
    key = keys[path[depth]]
    if depth + 1 < len(path):
        set_key(node[key], path, depth + 1, value)
    elif depth == 0 and isinstance(node[key], dict):
        raise ConfigError(f"{key} is a section; set one of its options, such as {key}.{list(node[key])[-1]}")
    else:
        node[key] = value
