"""`Mixture` as release de2948c had it: a count and flags in place of stems, and fields for songs."""

import functools
import inspect
from typing import Any

from torchsep.compat.fields import Class, Keywords, deprecated, former_field

ORDER = (
    *("waveform", "sample_rate", "stft", "sources", "positions", "references", "models", "ordered", "segmenter"),
    *("mask_net", "own_models", "vocal", "labelled", "estimates", "noisy", "late", "held"),
)


def released_mixture(cls: Class) -> Class:
    """The last decorator reads its keyword first. So the count is set before the flags, which depend on it."""
    for decorate in (
        former_field("late", 'use removed["reverberation"]', lambda x: x.removed.get("reverberation"), _set_late),
        former_field("noisy", 'use has("noise") and with_stem', lambda x: x.has("noise"), _set_noisy),
        former_field("sources", "use stems", None, _set_sources),
        former_field("vocal", 'use activity["voice"]', lambda x: x.activity.get("voice"), _set_vocal),
        former_field("own_models", "compare models with default_models", _has_callers_models, lambda *_: None),
        _trained_field("segmenter", "segmenter"),
        _trained_field("mask_net", "mask-net"),
        _in_released_order,
    ):
        cls = decorate(cls)
    return cls


def _in_released_order(cls: Any) -> Any:
    initialise = cls.__init__
    names = [name for name in inspect.signature(initialise).parameters if name != "self"]

    @functools.wraps(initialise)
    def accepting(self: Any, *arguments: Any, **keywords: Any) -> None:
        counted = len(arguments) > 3 and not isinstance(arguments[3], tuple)
        if len(arguments) > len(order := ORDER if counted else names):
            raise TypeError(f"Mixture takes at most {len(order)} arguments")
        keywords = dict(**dict(zip(order, arguments, strict=False)), **keywords)
        if isinstance(labelled := keywords.get("labelled"), bool):
            deprecated("Mixture(labelled=True or False)", "give a frozenset of the stems' names")
            keywords["labelled"] = frozenset(["voice"] * labelled)
        initialise(self, **keywords)

    cls.__init__ = accepting
    return cls


def _default(name: str) -> Any:
    from torchsep.models.trained import load_default
    from torchsep.pretrained import model_file

    return load_default(model_file(name))


def _trained_field(name: str, kind: str) -> Any:
    """The stack of a song had these models whether or not a layer needed them."""

    def read(mixture: Any) -> Any:
        return mixture.trained.get(kind) or (_default(kind) if mixture.names == ("voice", "music") else None)

    return former_field(name, f'use trained["{kind}"]', read, functools.partial(_set_entry, "trained", kind))


def _has_callers_models(mixture: Any) -> bool:
    return bool(mixture.models) and mixture.models[0] is not _default("voice")


def _set_entry(field: str, key: str, keywords: Keywords, value: Any) -> None:
    others = {name: other for name, other in keywords.get(field, {}).items() if name != key}
    keywords[field] = others if value is None else others | {key: value}


_set_vocal = functools.partial(_set_entry, "activity", "voice")


def _split(keywords: Keywords) -> tuple[list[Any], list[Any]]:
    """The stems on the source axis, and any reverberation."""
    stems = keywords.get("stems", ())
    return [x for x in stems if x.role != "reverberation"], [x for x in stems if x.role == "reverberation"]


def _set_sources(keywords: Keywords, count: int) -> None:
    from torchsep.layers.stems import numbered

    modelled, late = _split(keywords)
    noise = [stem for stem in modelled if stem.role == "noise"]
    sources = [*modelled[: len(modelled) - len(noise)], *numbered(count)[len(modelled) - len(noise) :]]
    keywords["stems"] = (*sources[: count - len(noise)], *noise, *late)


def _set_noisy(keywords: Keywords, noisy: bool) -> None:
    from torchsep.layers.stems import Stem, numbered

    modelled, late = _split(keywords)
    if noisy != (modelled[-1].role == "noise"):
        modelled[-1] = Stem("noise", "noise", kept=False) if noisy else numbered(len(modelled))[-1]
    keywords["stems"] = (*modelled, *late)


def _set_late(keywords: Keywords, waveform: Any) -> None:
    from torchsep.layers.stems import Stem

    modelled, late = _split(keywords)
    _set_entry("removed", "reverberation", keywords, waveform)
    keywords["stems"] = (*modelled, *([] if waveform is None else late or [Stem("reverb", "reverberation", False)]))
