"""Following the stems through a stack, before it runs."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from torchsep.layers.base import Layer
from torchsep.layers.stems import Stem, extended
from torchsep.models.trained import Model
from torchsep.runtime.errors import ConfigError


class Chain(NamedTuple):
    first: tuple[str, ...]  # the sources' names at the first layer that has any for them
    last: tuple[str, ...]  # and after the last layer; both are empty if no layer names the sources
    added: tuple[Stem, ...]  # any noise and reverberation


def follow_stems(layers: Iterable[Layer], trained: Mapping[str, Model]) -> Chain:
    """Raise ConfigError at a layer that cannot take what the earlier ones return.

    A layer whose trained model names its stems counts as naming none while that model is not in `trained`.
    """
    chain, recounted = Chain((), (), ()), None
    for layer in (inner for top in layers for inner in _inside_out(top)):
        of_models = (trained[kind].stems for kind in layer.needs.trained if kind in trained)
        returns = layer.needs.stems or next(filter(None, of_models), ())
        _check_link(layer, returns, chain)
        if recounted and layer.needs.positions == "given":
            raise ConfigError(f"{layer.kind} needs positions, and the stems of {recounted} have none; put it earlier")
        before = chain.last or layer.takes or returns
        recounted = layer.kind if returns and len(returns) != len(before) else recounted
        added = extended(chain.added, layer.adds) if layer.adds else chain.added
        chain = Chain(chain.first or before, returns or before, added)
    return chain


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _inside_out(layer: Layer) -> Iterator[Layer]:
    for inner in layer.inner():
        yield from _inside_out(inner)
    yield layer


def _check_link(layer: Layer, returns: tuple[str, ...], chain: Chain) -> None:
    if any(stem.role == "noise" for stem in chain.added):
        if layer.adds and layer.adds.role == "noise":
            raise ConfigError("a stack can have only one noise layer")
        if not layer.takes_noise:
            raise ConfigError(f"{layer.kind} has no model for the noise; put the noise layer after it")
    if not chain.last:
        return
    wanted = layer.takes or (returns if layer.reads_estimate else ())
    if wanted and (wanted != chain.last if layer.takes else len(wanted) != len(chain.last)):
        raise ConfigError(
            f"{layer.kind} refines {listed(wanted)}, but the layers before it return {listed(chain.last)}; "
            "put a layer that returns those before it"
        )
