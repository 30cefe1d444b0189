"""The default stacks as they were released, for overrides that depend on how a stack is laid out."""

import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import yaml

from torchsep.compat.fields import deprecated

# The options that held layers which now stand in the stack itself, with the layer that had them.
NESTED = {
    "room": ("ild-ipd", "before|after"),
    "array": ("ild-ipd", "before|after"),
    "voice": ("melody", "start"),
}
# Where a method has replaced a layer, overrides that name the old one reach the new.
SUCCESSORS = {("array", "full-rank"): "fastmnmf"}


def released_stack(name: str) -> dict[str, Any] | None:
    """The content of a default method's file, with every option spelled out."""
    file = files("torchsep.compat") / f"stacks/{name}.yaml"
    return (
        dict(yaml.safe_load(file.read_text("utf-8")))
        if re.fullmatch(r"[a-z-]{1,30}", name) and file.is_file()
        else None
    )


def picks_by_index(overrides: Sequence[str]) -> bool:
    return any(re.match(r"\+*method\.layers\.\d", override) for override in overrides)


def stack_for(name: str, overrides: Sequence[str]) -> dict[str, Any] | None:
    """The released stack, if an override picks one of its layers by index or sets layers that were nested."""
    keys = [r"method\.layers\.\d"]
    if name in NESTED:
        keys.append(r"({}|{}|auto)\.({})\b".format(name, *NESTED[name]))
    meant = next((override for override in overrides if re.match(rf"\+*({'|'.join(keys)})", override)), None)
    if meant and name in NESTED:
        advice = f"it runs {name} as that was first released. Set LAYER.OPTION, or write a stack file of your own"
        deprecated(f"the override {meant.partition('=')[0]} of method {name}", advice)
    return released_stack(name) if meant else None
