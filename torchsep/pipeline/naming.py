"""What the stems are called."""

from typing import NamedTuple

from torchsep.config.method import Method
from torchsep.io.names import distinct
from torchsep.layers.chain import listed
from torchsep.layers.stems import numbered
from torchsep.pipeline.request import Request
from torchsep.pipeline.stack import Stack
from torchsep.runtime.errors import ConfigError


class Naming(NamedTuple):
    first: list[str]  # of the sources that the stack starts with
    last: list[str]  # of the result's stems: the sources, then any noise and reverberation that is kept
    by_activity: bool  # whether each source that is found must be matched to the spans of a name


def name_stems(request: Request, method: Method, stack: Stack, sources: int) -> Naming:
    added = [stem.name for stem in stack.chain.added if stem.kept]
    names, by_activity = _known_names(request, method, stack, sources), False
    if names is None:
        names = request.names_in_spans(added)
        ordered = any(given is not None for given in (request.mixing, request.estimates, request.references))
        if ordered and 0 < len(names) < sources:
            raise ConfigError(f"the spans name {len(names)} of {sources} sources whose order is given; name them all")
        by_activity = bool(names) and not ordered
        names = distinct([*names, *(stem.name for stem in numbered(sources)[len(names) :])])
    last = distinct([*names, *added])
    if unknown := [name for name in request.spans if name not in last]:
        raise ConfigError(
            f"there are spans for {unknown[0]!r}, but the stems of method {method.name} are {listed(last)}; "
            "use those names"
        )
    return Naming(list(stack.chain.first) or names, last, by_activity)


def _known_names(request: Request, method: Method, stack: Stack, sources: int) -> list[str] | None:
    """The sources' names, if the layers, the models or the caller's files have any."""
    if method.needs.prepares:
        return ["direct"]
    if stack.chain.last:
        return list(stack.chain.last)
    if request.estimates and request.estimates.names:
        return request.estimates.names
    if stack.models:
        return distinct([*(model.name for model in stack.models), "rest"])[:sources]
    return request.names
