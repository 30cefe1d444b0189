"""The layer interface, and stacks of layers."""

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from torchsep.errors import ConfigError, unknown_name
from torchsep.fitting import Fitting
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import Options

Histories = dict[str, Tensor]
LAYERS: dict[str, type["Layer"]] = {}
_shared: ContextVar[dict[tuple[object, ...], tuple["Outcome", Tensor]] | None] = ContextVar("shared", default=None)


@dataclass(frozen=True)
class Outcome:
    """A layer's estimate, and log-likelihood histories (..., iteration) by label; "" labels the layer's own."""

    estimate: Estimate
    histories: Histories = field(default_factory=dict)
    mixture: Mixture | None = None  # from a layer that fits a new spatial model, for the layers after it


@dataclass(frozen=True)
class Layer(Options, ABC):
    """A step of a stack. Its fields are its options, and setting `kind` makes it known under that name."""

    kind: ClassVar[str]
    # Whether it can open a stack, needing no earlier estimate.
    opens: ClassVar[bool] = False
    # Whether it finds the sources' positions itself, needing no mixing.
    blind: ClassVar[bool] = False
    # Whether it tells sources apart by their positions, needing two or more channels that differ.
    spatial: ClassVar[bool] = True
    # Whether it needs trained models.
    trained: ClassVar[bool] = False
    # Whether its sources are voice and music, for which there are default models.
    song: ClassVar[bool] = False
    # The names of its stems, if it has its own.
    stems: ClassVar[tuple[str, ...]] = ()
    # Whether it needs channels that differ, though no positions.
    stereo: ClassVar[bool] = False
    # Whether it works on the config's STFT, and not on its models' or a fixed one.
    own_stft: ClassVar[bool] = True
    # Whether it learns where the sources are. On a long recording it does so once, and is then `Fitting.held` to it.
    locates: ClassVar[bool] = False
    # Options that hold a list of layers, or null if that is their default.
    nested: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            LAYERS[cls.kind] = cls

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many times `apply` ticks, for the progress bar."""

    @abstractmethod
    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        """Return a better estimate."""

    @property
    def compilable_passes(self) -> int:
        """How often a kernel that `torch.compile` speeds up visits each source's points."""
        return 0

    def walk(self) -> Iterator["Layer"]:
        """This layer and all inside it."""
        yield self
        for name in self.nested:
            for layer in getattr(self, name) or ():
                yield from layer.walk()

    def check(self, sources: int) -> None:
        """Raise ConfigError if the options do not suit this many sources."""
        for name in self.nested:
            for layer in getattr(self, name) or ():
                layer.check(sources)


def expand(entry: Any) -> dict[str, Any]:
    """A layer as a method file gives it, by name or as a mapping, with every option that it leaves out filled in."""
    values = {"layer": entry} if isinstance(entry, str) else entry
    if not isinstance(values, Mapping) or not isinstance(values.get("layer"), str):
        raise ConfigError(f"a layer is a name or a mapping such as {{layer: gsmm, states: 16}}, not {entry!r}")
    if values["layer"] not in LAYERS:
        raise unknown_name("layer", values["layer"], LAYERS)
    layer = LAYERS[values["layer"]]
    defaults = {option.name: option.default for option in dataclasses.fields(layer)}
    full = {"layer": layer.kind, **defaults, **values}
    for name in layer.nested:
        if full[name] is not None or defaults[name] is not None:
            full[name] = expand_all(full[name], f"{layer.kind}: {name}")
    return {key: list(value) if isinstance(value, tuple) else value for key, value in full.items()}


def expand_all(entries: Any, section: str) -> list[dict[str, Any]]:
    if not isinstance(entries, list) or not entries:
        raise ConfigError(f"{section} must be a list of one or more layers, such as [lgm, gsmm]")
    return [expand(entry) for entry in entries]


def build(entry: Any) -> Layer:
    """The layer that a config entry describes."""
    values = expand(entry)
    layer = LAYERS[values.pop("layer")]
    values.update({name: [build(member) for member in values[name]] for name in layer.nested if values[name]})
    return layer.from_config(values, layer.kind)


def labelled(label: str, histories: Mapping[str, Tensor]) -> Histories:
    """File a layer's histories under its label."""
    return {f"{label}/{key}" if key else label: history for key, history in histories.items()}


def build_stack(entries: Any) -> list[Layer]:
    layers = [build(entry) for entry in expand_all(entries, "method.layers")]
    if not layers[0].opens:
        openers = ", ".join(kind for kind, layer in LAYERS.items() if layer.opens)
        raise ConfigError(f"{layers[0].kind} refines an earlier estimate; start the stack with one of {openers}")
    return layers


def split_chain(name: str) -> list[str] | None:
    """The layers in a name such as "ild-ipd-mnmf", or None if it is not made of layers."""
    kinds = "|".join(map(re.escape, sorted(LAYERS, key=len, reverse=True)))
    found = re.findall(f"({kinds})(?:-|$)", name)
    return found if found and "-".join(found) == name else None


@contextmanager
def shared_layers() -> Iterator[None]:
    """Within this, stacks that start with the same layers run them once. All must get the same audio and mixing."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def run_stack(layers: Sequence[Layer], mixture: Mixture, fitting: Fitting) -> Outcome:
    """Apply the layers in turn, starting from equal shares of the mixture."""
    estimate = mixture.masked(mixture.waveform.new_full((mixture.sources, 1, 1), 1 / mixture.sources))
    histories: Histories = {}
    shared, setting = _shared.get(), (mixture.stft, mixture.waveform.dtype, fitting.generator.initial_seed())
    for index, layer in enumerate(layers):
        key = (*setting, *layers[: index + 1])
        if shared and key in shared:
            outcome, random_state = shared[key]
            fitting.generator.set_state(random_state)
        else:
            outcome = layer.apply(mixture, estimate, fitting)
            if shared is not None:
                shared[key] = outcome, fitting.generator.get_state()
        estimate, mixture = outcome.estimate, outcome.mixture or mixture
        histories |= labelled(f"{index}.{layer.kind}", outcome.histories)
    return Outcome(estimate, histories, mixture)
