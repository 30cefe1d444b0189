"""Choosing the method and the number of sources, with a survey of the audio where the caller left them open."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchsep.config.method import Method, Settings
from torchsep.io.names import stem_meant
from torchsep.layers.chain import listed
from torchsep.models.network.weights import METHODS
from torchsep.models.trained import Model
from torchsep.pipeline import inputs
from torchsep.pipeline.listening import BY_SOUND, Guess, listen, listen_by_sound
from torchsep.pipeline.recorders import warn_if_out_of_step
from torchsep.pipeline.request import Request
from torchsep.pipeline.stack import Stack, plan_stack
from torchsep.pipeline.survey import Survey
from torchsep.runtime.errors import ConfigError, InputError

# Up to this length, `auto` takes its time over a panned mix.
SHORT_SECONDS = 60
MANY_SOURCES = 5
SAME_CHANNELS = 1e-8
DECODERS = {"gmm": "gmm-adapted", "gsmm": "gsmm-soft", "nmf": "nmf", "ar": "gsmm-soft"}
DECODERS |= {"log-gmm": "max-hmm-soft", "gmm-wavelet": "gmm-wavelet", "ica": "ica-bases"}
DECODERS |= {"dct": "dct-priors", "nmf-mel": "nmf-mel", "nmf-sones": "nmf-sones"}

log = logging.getLogger(__name__)


class Sources(NamedTuple):
    number: int
    counted: bool = False  # whether the number was found in the audio
    room: bool = False  # whether the audio was surveyed, and is of a room


class Choice(NamedTuple):
    method: Method
    stack: Stack
    sources: Sources
    guess: Guess = Guess(None)


def choose(request: Request, settings: Settings, survey: Survey) -> Choice:
    if settings.method:
        choice = _with_method(request, settings.method, survey)
    else:
        choice = _choose_auto(request, settings, survey)
        log.info("auto picked the method %s", choice.method.name)
    method, stack, (sources, _, room), _ = choice
    if request.channels and request.recording.channels > 1:
        log.warning("%s, so %d channels count", " and ".join(request.channels.faults), request.recording.channels)
    if (room or method.needs.positions == "found") and not (request.microphones or method.needs.own_channels):
        warn_if_out_of_step(request.recording)
    if sources == 1 and not request.mono and not any(stem.kept for stem in stack.chain.added):
        log.warning("with one source, the stem is a copy of the input; give more sources, or use method=voice")
    for layer in method.layers:
        layer.check(sources)
    if request.references is not None and (count := request.references.shape[-3]) != sources:
        raise ConfigError(f"there are {count} references for {sources} sources; set n_sources to match")
    return choice


def _with_method(request: Request, method: Method, survey: Survey) -> Choice:
    stack = plan_stack(method, request)
    return Choice(method, stack, _check_needs(request, method, stack, survey))


def _choose_auto(request: Request, settings: Settings, survey: Survey) -> Choice:
    if name := _pick_by_arguments(request):
        return _with_method(request, settings.picked(name), survey)
    named = _giving_the_wanted(request) or _labels_a_voice(request)
    if named or _lacks_positions(request):
        if not named and request.recording.channels == 1:
            _warn_of_one_channel(request)
        asked, guess = None, listen_by_sound(survey, settings.suits)
    else:
        if asked := _asked(request):
            _check_spatial(request)
        guess = listen(request, survey, asked, settings.suits) if request.mixing is None else Guess(None)
    if guess.words:
        log.info("%s", guess.words)
    if guess.method:
        settled = replace(request, sources=guess.sources or request.sources)
        choice = _with_method(settled, settings.picked(guess.method), survey)
        return choice._replace(sources=choice.sources._replace(room=guess.room), guess=guess)
    sources = _count(request, asked, survey, verify=request.mixing is None)
    method = settings.picked(_pick_by_positions(request, sources.number, sources.room))
    return Choice(method, plan_stack(method, request), sources, guess)


def _asked(request: Request, taken: Collection[str] = ()) -> int | None:
    """How many sources the caller asks for: by a count, or else by the names in the spans."""
    named = len(request.names_in_spans(taken))
    if request.sources and request.sources < named:
        raise ConfigError(f"the spans name {named} sources, but there are only {request.sources}; make them agree")
    return inputs.count_sources(request.sources or named or None, None)


def _pick_by_positions(request: Request, sources: int, room: bool) -> str:
    if room:
        return "room" if request.recording.channels == 2 else "array"
    if request.per_frequency:
        return "convolutive"
    if sources <= request.recording.channels:  # the filter is then the matrix's inverse, whatever the models say
        return "lgm"
    if request.recording.seconds > SHORT_SECONDS:
        return "panned-fast"
    return "panned" if sources < MANY_SOURCES else "panned-many"


def _pick_decoder(models: Sequence[Model]) -> str:
    """What `auto` stands for with trained models: the best method for the kinds of codebook that all of them hold."""
    kinds = set.intersection(*({book.kind for book in model.codebooks} for model in models))
    if {"gmm", "nmf"} <= kinds:
        return "codebooks"
    if all(model.kind == "gmm-windows" for model in models):
        return "gmm-windows"
    for kind, method in DECODERS.items():
        if kind in kinds:
            return method
    listed = ", ".join(f"{model.name} is {model.kind}" for model in models)
    raise ConfigError(f"the models do not fit together: {listed}; train them with the same model= setting")


def _pick_by_arguments(request: Request) -> str | None:
    """What `auto` stands for, unless that depends on where the sources are."""
    if request.estimates:
        return "refine"
    for model in (model for model in request.models if not model.codebooks):
        if not (method := model.parts[0].method_for(model.stems)):
            raise ConfigError(f"auto knows no method for {model.name}, which is a {model.parts[0].kind}; set method=")
        return method
    if (giving := _giving_the_wanted(request)) and not {*BY_SOUND.values()} <= {*giving}:
        return giving[0]
    silent = not request.recording.loudness.any()
    if _labels_a_voice(request):
        return "voice" if request.models or silent or "music" in request.spans else None
    if request.models:
        return _pick_decoder(request.models) if request.mixing is None else "lgm-priors"
    if silent and not request.spans and _allows_two_stems(request):
        return "voice" if request.sources is None or request.recording.channels == 1 else None
    return None


def _allows_two_stems(request: Request) -> bool:
    return request.mixing is None and request.sources in (None, 2)


def _labels_a_voice(request: Request) -> bool:
    named_so = _allows_two_stems(request) and request.spans.keys() <= {"voice", "music"}
    return bool(request.spans) and (named_so or not request.spans_name_sources)


def _giving_the_wanted(request: Request) -> list[str]:
    """The networks' methods that have all the stems which the caller named."""
    if not request.wanted or request.models or request.names_in_spans() or request.mixing is not None:
        return []
    return [method for stems, method in METHODS.items() if all(stem_meant(name, stems) for name in request.wanted)]


def _lacks_positions(request: Request) -> bool:
    """Whether only the sound can decide: in one channel, or in surround sound unless a count is given."""
    if request.spans or not _allows_two_stems(request):
        return False
    return request.recording.channels == 1 or (request.centre is not None and request.sources is None)


def _warn_of_one_channel(request: Request) -> None:
    if request.channels:
        log.warning("%s (mono saved as stereo), so it is separated by its sound alone", _faults(request))
    if request.sources:
        log.warning(
            "one channel has no positions, so a voice is parted from the rest; "
            "to tell talkers or instruments apart, give a --model of each, from `torchsep train`"
        )


def _check_needs(request: Request, method: Method, stack: Stack, survey: Survey) -> Sources:
    """Refuse what the method lacks or cannot use."""
    needs, chain = method.needs, stack.chain
    if not request.spans_name_sources and not request.spans.keys() <= {*chain.last}:
        raise ConfigError(f"method {method.name} takes no vocal spans; leave them out, or use method=voice")
    if needs.stereo:
        _check_spatial(request)
    if chain.last:
        names = chain.first if request.estimates else chain.last
        opener_names = method.opening().stems or method.opening().trained
        if request.sources not in (None, len(names)) or (request.mixing is not None and opener_names):
            raise ConfigError(f"method {method.name} has the stems {listed(names)}; give no mixing and no other count")
        return Sources(len(chain.last))
    if needs.prepares:
        if request.sources not in (None, 1) or request.mixing is not None:
            raise ConfigError(
                f"method {method.name} separates no sources; add a layer that does, as in method=wpe-ilrma"
            )
        return Sources(1)
    if stack.models:
        if needs.positions != "unused" or request.mixing is not None:
            _check_spatial(request)
        return Sources(inputs.count_modelled(request.sources, len(stack.models)))
    asked = _asked(request, [stem.name for stem in chain.added if stem.kept])
    if needs.positions == "unused" and (request.estimates or request.mixing is None):
        return Sources(asked or 2)  # it goes by sound alone, which tells no count
    if needs.own_channels:
        return _one_in_each_channel(request, method, asked)
    if needs.turns:
        _check_spatial(request)
        counted = asked or max(1, *(len(turns.shares) for turns in survey.turns))
        return Sources(counted, not (asked), True)
    return _count(request, asked, survey, verify=False)


def _one_in_each_channel(request: Request, method: Method, asked: int | None) -> Sources:
    if (channels := request.whole.channels) == 1:
        raise InputError(f"method {method.name} needs two or more microphones; name the file of each, or one with all")
    if request.channels:
        raise InputError(f"{_faults(request)}, so not every channel is a microphone; leave the copies out")
    if asked not in (None, channels) or request.mixing is not None:
        raise ConfigError(f"method {method.name} has a source in each of {channels} channels; give no other count")
    return Sources(channels, room=True)


def _count(request: Request, asked: int | None, survey: Survey, verify: bool) -> Sources:
    """The sources that stand in places of their own. With `verify`, a count that was asked for is checked."""
    _check_spatial(request)
    if asked and not verify:
        return Sources(asked)
    scene = survey.scene
    if asked is None:
        sources, otherwise = survey.count
        log.info("found %d sources in a %s", sources, "room recording" if scene.room else "panned mix")
        if otherwise:
            log.warning(
                "the count of %d sources is doubtful, and may be %d; if you know it, give --sources", sources, otherwise
            )
        return Sources(sources, True, scene.room)
    # In a room, directions alone often miss a source or two.
    if asked > scene.sources + 2 * scene.room:
        log.warning(
            "%d sources were asked for, but only %d stand out by direction; if stems are empty or alike, ask for fewer",
            asked,
            scene.sources,
        )
    return Sources(asked, False, scene.room)


def _check_spatial(request: Request) -> None:
    """Refuse audio in which all sources are in one place. Silence passes."""
    remedy = "stereo recording, a trained model of each source, or method=voice"
    if request.whole.channels == 1:
        raise InputError(f"the audio has one channel, and spatial separation needs two or more; use a {remedy}")
    if request.recording.channels == 1 or _alike(request.recording.products[..., 0, :, :]).any():
        raise InputError(
            f"{_faults(request)} (mono saved as stereo), so sources cannot be told apart by position; "
            f"use a true {remedy}"
        )


def _alike(products: Tensor) -> Tensor:
    """Whether the channels (...) differ by no more than rounding or dither, and are not silent."""
    powers = products.diagonal(dim1=-2, dim2=-1)
    return (powers + powers[..., :1] - 2 * products[..., 0]).sum(-1) < SAME_CHANNELS * powers.sum(-1)


def _faults(request: Request) -> str:
    if request.channels and not _alike(request.whole.products[..., 0, :, :]).all():
        return " and ".join(request.channels.faults)
    return "the channels are identical"
