"""A method's stack as it will run on one request: its layers, their trained models, and the stems between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsep.config.method import Method
from torchsep.layers.base import Layer
from torchsep.layers.chain import Chain, follow_stems, listed
from torchsep.layers.needs import Supplied
from torchsep.models.trained import Model, load_default
from torchsep.pipeline.request import Request
from torchsep.runtime.errors import ConfigError


@dataclass(frozen=True)
class Stack:
    layers: list[Layer | None]  # None in the place of one that is passed over
    first: int  # the place from which it runs; estimates may stand in for the layers before
    models: tuple[Model, ...]  # one for each source
    trained: dict[str, Model]  # by kind
    chain: Chain

    def running(self) -> Iterator[Layer]:
        """With the layers inside them."""
        return _walk(self.layers)


def plan_stack(method: Method, request: Request) -> Stack:
    first, given = _first_layer(method, request), tuple(model for model in request.models if model.codebooks)
    supplied = Supplied(bool(given), request.estimates is not None, frozenset(request.spans))
    layers = [layer.planned(supplied) if index >= first else None for index, layer in enumerate(method.layers)]
    defaults = {key: path for layer in _walk(method.layers) for key, path in layer.default_models.items()}
    trained = _trained(method, request, [kind for layer in _walk(layers) for kind in layer.needs.trained], defaults)
    # A layer that is passed over still names the sources, but adds no stem.
    chain = follow_stems(method.layers, trained)._replace(added=follow_stems(filter(None, layers), trained).added)
    names = next((names for names in (chain.first, chain.last) if names and {*names} <= defaults.keys()), ())
    if not names and method.needs.models != bool(given):
        lack = "takes no models; leave them out" if given else "needs a trained model of each source; give them"
        raise ConfigError(f"method {method.name} {lack}, or use method=auto")
    if names and len(given) not in (0, len(names)):
        raise ConfigError(
            f"method {method.name} takes a model of each of {listed(names)}, in that order, or of none; "
            f"it was given {_described(given)}"
        )
    if not given and any(layer.needs.models for layer in _walk(layers)):
        given = tuple(load_default(defaults[name]) for name in names)
    return Stack(layers, first, given, trained, chain)


def _walk(layers: Sequence[Layer | None]) -> Iterator[Layer]:
    return (inner for layer in layers if layer for inner in layer.walk())


def _first_layer(method: Method, request: Request) -> int:
    """The caller's estimates take the place of an opening layer that would ignore them."""
    if not request.estimates:
        return 0
    first = next((index for index, layer in enumerate(method.layers) if not layer.needs.prepares), 0)
    reads = [layer.reads_estimate for layer in method.layers[first:]]
    if reads[0]:
        return 0
    if reads[1:2] == [True]:
        return first + 1
    if method.layers[first].needs.positions == "unused":
        raise ConfigError(f"method {method.name} starts afresh and would ignore the estimates; use method=auto")
    return 0


def _trained(method: Method, request: Request, needed: list[str], defaults: Mapping[str, Path]) -> dict[str, Model]:
    """The caller's models that tell stems apart, and the default ones of any other `needed` kinds."""
    trained: dict[str, Model] = {}
    for model in (model for model in request.models if not model.codebooks):
        if (kind := model.parts[0].kind) not in (*method.needs.trained, *defaults):
            raise ConfigError(
                f"method {method.name} cannot use {model.name}, which is a {kind}; leave it out, or use method=auto"
            )
        if kind in trained:
            raise ConfigError(f"method {method.name} takes one {kind}; it was given {_described(request.models)}")
        trained[kind] = model
    for kind in (kind for kind in needed if kind not in trained):
        if kind not in defaults:
            raise ConfigError(f"method {method.name} needs a trained {kind} model; train one with model={kind}")
        trained[kind] = load_default(defaults[kind])
    return trained


def _described(models: Sequence[Model]) -> str:
    return ", ".join(f"{model.name} ({model.kind})" for model in models)
