"""Writes docs/reference.md and docs/layers.md from the docstrings. A test fails if they are out of date."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import torch

import torchsep
from torchsep import experiments, functional, layers, metrics, models, nn, training
from torchsep.cli.methods import as_typed
from torchsep.kernels.parallel import lazy

NOTE = "<!-- `make reference` writes this page from the docstrings. -->"
# These serve torchsep's own fits and layers.
INTERNAL = {
    *("activation_step", "statistics", "updated", "covariances", "dimensions", "estimate", "likelihood", "with_noise"),
    *("suiting", "like", "reordered", "for_band", "bases", "from_config", "defaults", "meanings", "seeded", "normal"),
    *(
        "spawn",
        "counting",
        "including",
        "learn",
        "refiltered",
        "step",
        "AR.of",
        "Codebook.stored",
        "Codebook.restored",
        "IldIpd.of",
        *(f"Task.{name}" for name in ("fitted_to", "takes_batches", "on_device", "learned", "trained", "random")),
    ),
}
# These come first, so that others can refer to them.
LEADING = ("separate", "train", "Fitted", "GMM", "GSMM", "NMF", "RankOne", "stft", "wiener_filter", "STFT", "Layer")
FAMILIES = ("multichannel", "rooms", "codebooks", "network", "voice", "survey")


def pages() -> dict[str, str]:
    return {"reference.md": "\n\n".join(reference()) + "\n", "layers.md": "\n\n".join(layer_tables()) + "\n"}


def reference() -> Iterator[str]:
    yield from ("# Reference", NOTE, "What is listed here keeps working in later releases. Anything else may change.")
    for module in (torchsep, models, functional, nn, layers, training, metrics, experiments):
        yield f"## {module.__name__}"
        yield markdown(module.__doc__)
        if module is layers:
            yield "The layers and their options are in [Layers](layers.md)."
        described: dict[object, str] = {}
        for name in sorted(module.__all__, key=[*LEADING, *module.__all__].index):
            if not inspect.ismodule(value := getattr(module, name)) and value not in named_layers():
                yield from describe(name, value, described)


def describe(name: str, value: object, described: dict[object, str]) -> Iterator[str]:
    assert inspect.getdoc(value), f"{name} has no docstring"
    constructed = not inspect.isclass(value) or (issubclass(value, torch.nn.Module) and not hasattr(value, "step"))
    yield f"### {name}" + (f"\n\n`{name}{signature(value)}`" if constructed else "")
    yield markdown(value.__doc__)
    if not inspect.isclass(value):
        return
    if hasattr(value, "_fields"):
        yield f"A tuple of {', '.join(f'`{field}`' for field in value._fields)}."
    shared: dict[str, list[str]] = {}
    for base in (base for base in value.__mro__[1:] if base.__module__.startswith("torchsep.models")):
        if base in described:
            shared.setdefault(described[base], [])
        elif base.__name__ not in models.__all__:
            described[base] = name
            yield markdown(base.__doc__)
    described[value] = name
    rows = []
    for key, member in members(value):
        if described.setdefault(member, name) == name:
            call = signature(member) if inspect.isfunction(member) and not is_property(value, key) else ""
            rows.append(f"- `{key}{call}`: {' '.join(inspect.getdoc(member).split())}")
        else:
            shared.setdefault(described[member], []).append(f"`{key}`")
    rows += [f"- As for `{owner}`: {', '.join(keys)}." for owner, keys in shared.items() if keys]
    if rows:
        yield "\n".join(rows)


def members(kind: type) -> Iterator[tuple[str, object]]:
    """Its documented methods and properties, with those that it inherits from torchsep's classes."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("torchsep")]
    for key in dict.fromkeys(key for base in bases for key in vars(base)):
        functions = [unwrapped(vars(base)[key]) for base in bases if key in vars(base)]
        documented = [function for function in functions if inspect.isfunction(function) and function.__doc__]
        if documented and not key.startswith("_") and not {key, f"{kind.__name__}.{key}"} & INTERNAL:
            yield key, documented[0]


def unwrapped(member: object) -> object:
    return next((getattr(member, name) for name in ("__func__", "fget", "func") if hasattr(member, name)), member)


def is_property(kind: type, key: str) -> bool:
    return isinstance(inspect.getattr_static(kind, key), property | lazy)


def signature(function: object) -> str:
    parameters = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(inspect.Signature([parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters]))


def markdown(docstring: str) -> str:
    """With Args, Attributes and Raises as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE).replace("Raises:\n", "Raises:\n\n")


def named_layers() -> list[type]:
    return [getattr(layers, name) for name in layers.__all__ if name.endswith("Layer") and name != "Layer"]


def layer_tables() -> Iterator[str]:
    yield from ("# Layers", NOTE, "[Configs and stacks](configs.md) says how to stack them and set their options.")
    for family in FAMILIES:
        yield f"## {inspect.getdoc(getattr(layers, family)).removesuffix('.')}"
        for layer in (layer for layer in named_layers() if layer.__module__.split(".")[2] == family):
            yield f"### {layer.kind}"
            yield markdown(layer.__doc__)
            yield f"`{layer.__name__}`. {in_words(layer.needs)}"
            defaults, meanings = layer.defaults(), layer.meanings()
            rows = [
                f"| `{field.name}` | `{as_typed(defaults[field.name])}` | {meanings[field.name]} |"
                for field in dataclasses.fields(layer)
            ]
            if rows:
                yield "\n".join(["| option | default | meaning |", "|---|---|---|", *rows])


def in_words(needs: layers.Needs) -> str:
    wanted = {
        "an earlier estimate": needs.estimate,
        "positions": needs.positions == "given",
        "channels that differ": needs.stereo or needs.positions == "found",
        "trained models": needs.models and not needs.stems,
    }
    listed = " and ".join(what for what, needed in wanted.items() if needed)
    return " ".join(["It can open a stack."] * (not needs.estimate) + [f"It needs {listed}."] * bool(listed))


if __name__ == "__main__":
    for file, page in pages().items():
        Path(__file__).with_name(file).write_text(page, "utf-8")
