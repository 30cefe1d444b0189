"""Settling the method and the number of sources, with a survey of the audio where the caller left them open."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchsep.config.method import Method, Settings
from torchsep.models.trained import Model
from torchsep.pipeline import inputs
from torchsep.pipeline.recorders import warn_if_out_of_step
from torchsep.pipeline.request import Request
from torchsep.pipeline.survey import Survey
from torchsep.runtime.errors import ConfigError, InputError

# Up to this length, `auto` takes its time over a panned mix.
SHORT_SECONDS = 60
SAME_CHANNELS = 1e-8
DECODERS = {"gmm": "gmm-adapted", "gsmm": "gsmm-soft", "nmf": "nmf", "ar": "gsmm-soft"}
DECODERS |= {"log-gmm": "max-hmm-soft", "gmm-wavelet": "gmm-wavelet", "ica": "ica-bases"}

log = logging.getLogger(__name__)


class Choice(NamedTuple):
    method: Method
    sources: int
    heard: str | None  # what `auto` took the audio for and how to overrule that, if it had to listen


def choose(request: Request, settings: Settings, survey: Survey) -> Choice:
    if settings.method:
        choice = Choice(settings.method, _check_needs(request, settings.method, survey), None)
    else:
        choice = _choose_auto(request, settings, survey)
        log.info("auto picked the method %s", choice.method.name)
    if request.channels and request.recording.channels > 1:
        log.warning("%s, so %d channels count", " and ".join(request.channels.faults), request.recording.channels)
    # The scene is known only if something asked for it.
    in_room = choice.method.needs.positions == "found" or ("scene" in vars(survey) and survey.scene.room)
    if in_room and not request.microphones:
        warn_if_out_of_step(request.recording)
    if choice.sources == 1 and not choice.method.own_stems():
        log.warning("with one source, the stem is a copy of the input; give more sources, or use method=voice")
    for layer in choice.method.layers:
        layer.check(choice.sources)
    if request.references is not None and (count := request.references.shape[-3]) != choice.sources:
        raise ConfigError(f"there are {count} references for {choice.sources} sources; set n_sources to match")
    return choice


def _choose_auto(request: Request, settings: Settings, survey: Survey) -> Choice:
    name, heard = _pick_by_arguments(request), None
    if name is None and request.sources is None:
        name, heard = _listen(survey)
        log.info("%s", heard)
    if name is not None:
        method = settings.picked(name)
        return Choice(method, _check_needs(request, method, survey), heard)
    sources, room = _count(request, survey, verify=request.mixing is None)
    return Choice(settings.picked(_pick_by_positions(request, sources, room)), sources, heard)


def _pick_by_positions(request: Request, sources: int, room: bool) -> str:
    if room:
        return "room" if request.recording.channels == 2 else "array"
    if request.per_frequency:
        return "convolutive"
    if sources <= request.recording.channels:  # the filter is then the matrix's inverse, whatever the models say
        return "lgm"
    return "panned" if request.recording.seconds <= SHORT_SECONDS else "panned-fast"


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
    if request.spans is not None or not all(model.codebooks for model in request.models):
        return "voice"
    if request.models:
        return _pick_decoder(request.models) if request.mixing is None else "lgm-priors"
    recording = request.recording
    if recording.channels == 1:
        if request.mixing is not None or request.sources not in (None, 2):
            return None
        if request.channels:
            log.warning("%s (mono saved as stereo), so it is split into voice and music", _faults(request))
        return "voice"
    return "voice" if request.sources is None and not recording.loudness.any() else None


def _listen(survey: Survey) -> tuple[str | None, str]:
    """The method, unless two or more sources stand in places of their own; and what was heard."""
    scene = survey.scene
    if scene.is_song(survey.voice_share):
        heard = "a produced song" if scene.room or scene.sources > 1 else "a produced song, or sound in one position"
    elif survey.count.sources == 1:
        heard = "a room with one position"
    else:
        heard = "a room" if scene.room else "cleanly panned sources"
        return None, f"heard {heard}; if it is a song, set method=voice, and if the count is wrong, give --sources"
    return "voice", f"heard {heard}; to separate it by position, give --sources"


def _check_needs(request: Request, method: Method, survey: Survey) -> int:
    """Refuse what the method lacks or cannot use, and return the number of sources."""
    needs = method.needs
    if needs.stereo:
        _check_spatial(request)
    if needs.stems and (request.sources not in (None, len(needs.stems)) or request.mixing is not None):
        names = " and ".join(needs.stems)
        raise ConfigError(f"method {method.name} makes two stems, {names}; give no mixing and no other count")
    if method.for_songs:
        return len(needs.stems)
    if request.spans is not None:
        raise ConfigError(f"method {method.name} takes no vocal spans; leave them out, or use method=voice")
    if needs.models != bool(request.models):
        lack = "needs a trained model of each source; give them" if needs.models else "takes no models; leave them out"
        raise ConfigError(f"method {method.name} {lack}, or use method=auto")
    if needs.stems:
        return len(needs.stems)
    if needs.prepares:
        if request.sources not in (None, 1) or request.mixing is not None:
            raise ConfigError(
                f"method {method.name} separates no sources; add a layer that does, as in method=wpe-ilrma"
            )
        return 1
    if request.estimates and needs.positions == "unused" and not request.models:
        return request.estimates.sources
    if not request.models and needs.positions == "unused" and request.mixing is None:
        return request.sources or 2  # it goes by sound alone, which tells no count
    if not request.models:
        return _count(request, survey, verify=False)[0]
    if needs.positions != "unused" or request.mixing is not None:
        _check_spatial(request)
    return inputs.count_modelled(request.sources, len(request.models))


def _count(request: Request, survey: Survey, verify: bool) -> tuple[int, bool]:
    """How many sources stand in places of their own, and whether in a room. With `verify`, a given count is checked."""
    _check_spatial(request)
    if request.sources and not verify:
        return request.sources, False
    scene = survey.scene
    if request.sources is None:
        sources, otherwise = survey.count
        log.info("found %d sources in a %s", sources, "room recording" if scene.room else "panned mix")
        if otherwise:
            log.warning(
                "the count of %d sources is doubtful, and may be %d; if you know it, give --sources", sources, otherwise
            )
        return sources, scene.room
    # In a room, directions alone often miss a source or two.
    if request.sources > scene.sources + 2 * scene.room:
        log.warning(
            "%d sources were asked for, but only %d stand out by direction; if stems are empty or alike, ask for fewer",
            request.sources,
            scene.sources,
        )
    return request.sources, scene.room


def _check_spatial(request: Request) -> None:
    """Refuse audio in which all sources are in one place. Silence passes."""
    if request.whole.channels == 1:
        raise InputError(
            "the audio has one channel, and spatial separation needs two or more; "
            "use a stereo recording, a trained model of each source, or method=voice"
        )
    if request.recording.channels == 1 or _alike(request.recording.products[..., 0, :, :]).any():
        raise InputError(
            f"{_faults(request)} (mono saved as stereo), so sources cannot be told apart by position; "
            "use a true stereo recording, a trained model of each source, or method=voice"
        )


def _alike(products: Tensor) -> Tensor:
    """Whether the channels (...) differ by no more than rounding or dither, and are not silent."""
    powers = products.diagonal(dim1=-2, dim2=-1)
    return (powers + powers[..., :1] - 2 * products[..., 0]).sum(-1) < SAME_CHANNELS * powers.sum(-1)


def _faults(request: Request) -> str:
    if request.channels and not _alike(request.whole.products[..., 0, :, :]).all():
        return " and ".join(request.channels.faults)
    return "the channels are identical"
