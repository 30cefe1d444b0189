"""The methods and kinds of model that ship with torchsep, read from their YAML files without importing torch."""

from importlib.resources import files
from typing import Any

import yaml


def builtin_methods() -> dict[str, dict[str, Any]]:
    return builtin("method")


def builtin(group: str) -> dict[str, dict[str, Any]]:
    """Each file of a folder of conf/ by name: `auto` first, then in alphabetical order."""
    entries = (entry for entry in (files("torchsep.conf") / group).iterdir() if entry.name.endswith(".yaml"))
    methods = {entry.name.removesuffix(".yaml"): yaml.safe_load(entry.read_text("utf-8")) for entry in entries}
    return dict(sorted(methods.items(), key=lambda item: (item[0] != "auto", item[0])))
