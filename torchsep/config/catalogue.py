"""The methods and kinds of model that have names, read from their YAML files without importing torch."""

import copy
import functools
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from torchsep.runtime import plugins

# The methods that most people need, in the order in which they are listed.
MAIN_METHODS = (
    *("auto", "voice", "four-stems", "speech", "close-mics", "meeting"),
    *("room", "array", "panned", "codebooks", "refine", "hpss"),
)


def builtin_methods() -> dict[str, dict[str, Any]]:
    return builtin("method")


def plugin_methods() -> dict[str, Path]:
    """A plugin cannot take a name that torchsep has."""
    return {name: path for name, path in sorted(plugins.method_files().items()) if not builtin_file("method", name)}


def is_yaml(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def builtin(group: str) -> dict[str, dict[str, Any]]:
    """Each file of a folder of conf/ by name: `auto` first, then in alphabetical order."""
    names = [entry.name[:-5] for entry in (files("torchsep.conf") / group).iterdir() if entry.name.endswith(".yaml")]
    return {name: builtin_file(group, name) or {} for name in sorted(names, key=lambda name: (name != "auto", name))}


def builtin_file(*names: str) -> dict[str, Any] | None:
    """One file of conf/ by its folder and name, if it exists."""
    return copy.deepcopy(_load(names))


@functools.lru_cache(256)
def _load(names: tuple[str, ...]) -> dict[str, Any] | None:
    if not all(re.fullmatch(r"[\w-]{1,99}", name) for name in names):
        return None
    entry = files("torchsep.conf") / f"{'/'.join(names)}.yaml"
    return dict(yaml.safe_load(entry.read_text("utf-8"))) if entry.is_file() else None
