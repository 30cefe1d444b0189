"""Between layers and their entries in a config: a name, a mapping such as {layer: gsmm, states: 16}, or an object."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torchsep.config.overrides import Config
from torchsep.layers.base import LAYERS, Layer
from torchsep.runtime import plugins
from torchsep.runtime.errors import ConfigError, unknown_name

# Layer classes by name: the known ones, and those of any objects in a stack.
Kinds = dict[str, type[Layer]]


def known_layers() -> Kinds:
    plugins.load_all()
    return dict(LAYERS)


def expand(entry: Any, kinds: Kinds) -> Config:
    """The entry as a mapping with every option. An object's class is added to `kinds`."""
    if isinstance(entry, type) and issubclass(entry, Layer):
        raise ConfigError(f"{entry.__name__} is a class; pass a layer, as in {entry.__name__}()")
    if isinstance(entry, Layer):
        kinds[entry.kind] = type(entry)
        entry = {"layer": entry.kind} | {field.name: getattr(entry, field.name) for field in dataclasses.fields(entry)}
    values = {"layer": entry} if isinstance(entry, str) else entry
    if not isinstance(values, Mapping) or not isinstance(values.get("layer"), str):
        raise ConfigError(f"a layer is a name or a mapping such as {{layer: gsmm, states: 16}}, not {entry!r}")
    if values["layer"] not in kinds:
        raise unknown_name("layer", values["layer"], kinds)
    layer = kinds[values["layer"]]
    defaults = layer.defaults()
    full = {"layer": layer.kind, **defaults, **values}
    for name in layer.nested():
        if full.get(name) is not None or defaults.get(name, ()) is not None:
            full[name] = expand_all(full.get(name), f"{layer.kind}: {name}", kinds)
    return {key: list(value) if isinstance(value, tuple) else value for key, value in full.items()}


def expand_all(entries: Any, section: str, kinds: Kinds) -> list[Config]:
    if not isinstance(entries, list | tuple) or not entries:
        raise ConfigError(f"{section} must be a list of one or more layers, such as [lgm, gsmm]")
    return [expand(entry, kinds) for entry in entries]


def build(entry: Any, kinds: Kinds) -> Layer:
    values = expand(entry, kinds)
    layer = kinds[values.pop("layer")]
    values.update({name: [build(member, kinds) for member in values[name]] for name in layer.nested() if values[name]})
    return layer.from_config(values, layer.kind)


def walk(entries: list[Config], kinds: Kinds) -> Iterator[Config]:
    """Expanded entries, and all inside them."""
    for entry in entries:
        yield entry
        for name in kinds[entry["layer"]].nested():
            yield from walk(entry[name] or [], kinds)


def split_chain(name: str, kinds: Kinds) -> list[str] | None:
    """The layers in a name such as "ild-ipd-mnmf", or None if it is not made of layers."""
    pattern = "|".join(map(re.escape, sorted(kinds, key=len, reverse=True)))
    found = re.findall(f"({pattern})(?:-|$)", name)
    return found if found and "-".join(found) == name else None
