"""The layer interface."""

import functools
import typing
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchsep.compat import layers as released_layers
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs, Supplied
from torchsep.layers.stems import Stem
from torchsep.models.activity import Spans
from torchsep.models.base import Fitted
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import Options, type_hints
from torchsep.runtime.plugins import Registry

LAYERS = Registry[type["Layer"]]("layer")
# One model with a source axis, or one for each source.
Models = Fitted | tuple[Fitted, ...]


@dataclass(frozen=True)
class Learned:
    """What a layer learned beside its estimate. The label "" is its own; others are of the layers inside it.

    Attributes:
        histories: Log-likelihoods (..., iteration) by label, for `result.log_likelihoods`.
        models: Models with the axes (..., source) by label, for `result.models`.
        positions: Where the sources are, under keys of its choosing; see `Needs.excerpts`.
    """

    histories: dict[str, Tensor] = field(default_factory=dict)
    models: dict[str, Models] = field(default_factory=dict)
    positions: dict[Hashable, Tensor] = field(default_factory=dict)
    noiseless: frozenset[str] = frozenset()  # the labels of models that were fitted before the noise became a source
    unordered: frozenset[str] = frozenset()  # the labels of models that have no axis for today's sources

    @staticmethod
    def of(history: Tensor | None, model: Models | None = None) -> "Learned":
        """A layer's own history and model."""
        return Learned({} if history is None else {"": history}, {} if model is None else {"": model})

    def under(self, label: str) -> "Learned":
        """With `label` before every label."""

        def prefixed(key: str) -> str:
            return f"{label}/{key}" if key else label

        return Learned(
            {prefixed(key): history for key, history in self.histories.items()},
            {prefixed(key): model for key, model in self.models.items()},
            self.positions,
            unordered=frozenset(map(prefixed, self.unordered)),
        )

    def over_sources(self) -> "Learned":
        # With the means of histories (..., source, iteration).
        return replace(self, histories={key: history.mean(-2) for key, history in self.histories.items()})

    def __or__(self, other: "Learned") -> "Learned":
        return Learned(*(ours | theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Outcome:
    """What `Layer.apply` returns.

    Attributes:
        estimate: The better estimate.
        learned: Its histories, models and positions.
        mixture: For the later layers, if it changed what is known of the mixture, such as its positions.
        order: (..., source), if it put the earlier source order[..., n] in place n.
    """

    estimate: Estimate
    learned: Learned = field(default_factory=Learned)
    mixture: Mixture | None = None
    order: Tensor | None = None


class Separated(NamedTuple):
    """The whole of one recording's result, in brief."""

    energies: dict[str, float]  # of each stem
    spans: dict[str, Spans]  # of the stems for which they were given or reported
    labelled: frozenset[str]  # the stems for which they were given
    seconds: float
    channels: int


@dataclass(frozen=True)
class Layer(Options, ABC):
    """A step of a stack, as a frozen dataclass whose fields are its options. A field may hold a tuple of layers.

    Attributes:
        kind: Setting it makes the layer known under that name, in every stack and override.
        needs: Its `Needs`.
        default_models: The files to use where the caller gives no model: under a kind in `Needs.trained`, or under
            a stem's name for `Needs.models`. A file is read only if a layer that will run needs it.
    """

    kind: ClassVar[str]
    needs: ClassVar[Needs] = Needs()
    default_models: ClassVar[Mapping[str, Path]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            LAYERS.add(cls.kind, cls)
        else:  # it can still be passed as an object
            cls.kind = cls.__name__.lower()
        released_layers.adopt(cls)

    @abstractmethod
    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        """Return a better estimate."""

    @property
    def steps(self) -> int:
        """How many times `apply` calls `fitting.tick`, for the progress."""
        return 0

    def check(self, sources: int) -> None:
        """Raise ConfigError if the options do not suit this many sources."""
        for layer in self.inner():
            layer.check(sources)

    @property
    def reads_estimate(self) -> bool:
        return self.needs.estimate

    @property
    def takes(self) -> tuple[str, ...]:
        """The names of the sources that it refines; none if any will do. `Needs.stems` are those that it returns."""
        return ()

    @property
    def takes_noise(self) -> bool:
        """Whether a stem of noise may follow the sources. By default only if it knows nothing of what they are."""
        return not (self.needs.models or self.needs.trained or self.needs.stems)

    @property
    def adds(self) -> Stem | None:
        """The stem of noise or reverberation that it sets apart, by `Mixture.with_stem`."""
        return None

    def planned(self, supplied: Supplied) -> "Layer | None":
        # The layer as it will run, or None if it has nothing to do.
        nested = {name: members for name in self.nested() if (members := getattr(self, name))}
        changes = {name: tuple(x.planned(supplied) or x for x in members) for name, members in nested.items()}
        return self if changes == nested else replace(self, **changes)

    def remark(self, result: Separated) -> str | None:
        # A warning about the result of a stack in which it ran, if there is one that the user can act on.
        return None

    @classmethod
    def nested(cls) -> list[str]:
        # The options that hold layers.
        return [name for name, hint in type_hints(cls).items() if _holds_layers(hint)]

    def inner(self) -> list["Layer"]:
        return [layer for name in self.nested() for layer in getattr(self, name) or ()]

    def walk(self) -> Iterator["Layer"]:
        yield self
        for layer in self.inner():
            yield from layer.walk()

    def all_needs(self) -> Needs:
        return functools.reduce(Needs.including, (layer.needs for layer in self.walk()))


def check_members(members: Any, base: type[Layer], complaint: str, remedy: str = "") -> None:
    for member in members:
        if isinstance(member, Layer) and not isinstance(member, base):
            kinds = ", ".join(kind for kind, layer in LAYERS.items() if issubclass(layer, base))
            raise ConfigError(f"{member.kind} {complaint}; choose from {kinds}{remedy}")


def _holds_layers(hint: Any) -> bool:
    if typing.get_origin(hint) is tuple:
        return isinstance(item := typing.get_args(hint)[0], type) and issubclass(item, Layer)
    return typing.get_origin(hint) is not ClassVar and any(map(_holds_layers, typing.get_args(hint)))
