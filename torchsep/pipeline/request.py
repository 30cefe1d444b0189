"""What the caller asks for, and the method and number of sources that follow from it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.audio.spans import Spans
from torchsep.errors import ConfigError, InputError
from torchsep.pipeline import inputs, songs
from torchsep.pipeline.look import Look
from torchsep.pipeline.recording import Recording
from torchsep.plan import Plan, make_plan, pick_decoder, pick_method
from torchsep.spectral.model import Model, codebooks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The checked arguments of `separate`."""

    recording: Recording
    sources: int | None
    mixing: Tensor | None  # (channel, source, freq or 1)
    models: tuple[Model, ...]
    spans: Spans | None
    references: Tensor | None  # (..., source, channel, sample)

    @staticmethod
    def checked(
        recording: Recording,
        n_sources: Any = None,
        mixing: Any = None,
        models: Any = None,
        vocal_spans: Any = None,
        references: Any = None,
    ) -> "Request":
        matrix = None if mixing is None else inputs.check_mixing(mixing, recording.channels)
        return Request(
            recording,
            inputs.count_sources(n_sources, matrix),
            matrix,
            inputs.check_models(models),
            None if vocal_spans is None else songs.check_spans(vocal_spans, recording.seconds),
            None if references is None else inputs.check_references(references, recording.shape),
        )

    @property
    def per_frequency(self) -> bool:
        return self.mixing is not None and self.mixing.is_complex()


class Choice(NamedTuple):
    plan: Plan
    sources: int
    heard: str | None  # what `auto` took the audio for and how to overrule that, if it had to listen


def choose(
    request: Request, name: str, overrides: Sequence[str], device: str | torch.device | None, look: Look
) -> Choice:
    """Settle the method and the number of sources, with a `look` at the audio where they were left open."""
    picked = _pick_by_arguments(request) if name == "auto" else name
    heard = None
    if picked is None and request.sources is None:
        picked, heard = _listen(look)
        log.info("%s", heard)
    if picked is None:
        sources, room = _count(request, look, doubt=request.mixing is None)
        recording = request.recording
        picked = pick_method(recording.channels, sources, recording.seconds, room, request.per_frequency)
        plan = make_plan(picked, overrides, device)
    else:
        plan = make_plan(picked, overrides, device)
        sources = _check_needs(request, plan, look)
    if name == "auto":
        log.info("auto picked the method %s", picked)
    if sources == 1:
        log.warning("with one source, the stem is a copy of the input; give more sources, or use method=voice")
    for layer in plan.layers:
        layer.check(sources)
    if request.references is not None and (count := request.references.shape[-3]) != sources:
        raise ConfigError(f"there are {count} references for {sources} sources; set n_sources to match")
    return Choice(plan, sources, heard)


def check_length(recording: Recording, window_seconds: float, remedy: str = "") -> None:
    if recording.seconds < window_seconds:
        raise InputError(
            f"the audio is too short to separate: {math.floor(1e4 * recording.seconds) / 10:g} ms, where one window "
            f"takes {1000 * window_seconds:.0f} ms; use a longer recording{remedy}"
        )


def _pick_by_arguments(request: Request) -> str | None:
    """What `auto` stands for, unless that depends on where the sources are."""
    if request.spans is not None or not all(map(codebooks, request.models)):
        return "voice"
    if request.models:
        return pick_decoder(request.models) if request.mixing is None else "lgm-priors"
    recording = request.recording
    if recording.channels == 1:
        return "voice" if request.mixing is None and request.sources in (None, 2) else None
    if request.sources is not None:
        return None
    if not recording.loudness.any():
        return "voice"
    if (recording.width < inputs.MONO_WIDTH).all():
        cause = "are identical" if recording.alike.all() else "hold one signal, or only one has sound"
        log.warning("the channels %s (mono saved as stereo), so it is split into voice and music", cause)
        return "voice"
    return None


def _listen(look: Look) -> tuple[str | None, str]:
    """The method, unless two or more sources stand in places of their own; and what was heard."""
    scene = look.scene
    if scene.is_song(look.voice_share):
        heard = "a produced song" if scene.room or scene.sources > 1 else "a produced song, or sound in one position"
    elif scene.sources == 1:
        heard = "a room with one position"
    else:
        heard = "a room" if scene.room else "cleanly panned sources"
        return None, f"heard {heard}; if it is a song, set method=voice, and if the count is wrong, give --sources"
    return "voice", f"heard {heard}; to separate it by position, give --sources"


def _check_needs(request: Request, plan: Plan, look: Look) -> int:
    """Refuse what the method lacks or cannot use, and return the number of sources."""
    if plan.stereo:
        _check_spatial(request.recording)
    if plan.stems and (request.sources not in (None, len(plan.stems)) or request.mixing is not None):
        names = " and ".join(plan.stems)
        raise ConfigError(f"method {plan.name} makes two stems, {names}; give no mixing and no other count")
    if plan.song:
        return len(plan.stems)
    if request.spans is not None:
        raise ConfigError(f"method {plan.name} takes no vocal spans; leave them out, or use method=voice")
    if plan.trained != bool(request.models):
        needs = "needs a trained model of each source; give them" if plan.trained else "takes no models; leave them out"
        raise ConfigError(f"method {plan.name} {needs}, or use method=auto")
    if plan.stems:
        return len(plan.stems)
    if not request.models:
        return _count(request, look, doubt=False)[0]
    if plan.spatial or request.mixing is not None:
        _check_spatial(request.recording)
    return inputs.count_modelled(request.sources, len(request.models))


def _count(request: Request, look: Look, doubt: bool) -> tuple[int, bool]:
    """How many sources stand in places of their own, and whether in a room. Only `doubt` checks a given count."""
    _check_spatial(request.recording)
    if request.sources and not doubt:
        return request.sources, False
    scene = look.scene
    if request.sources is None:
        log.info("found %d sources in a %s", scene.sources, "room recording" if scene.room else "panned mix")
    elif request.sources > scene.sources:
        log.warning(
            "%d sources were asked for, but only %d stand out by direction; if stems are empty or alike, ask for fewer",
            request.sources,
            scene.sources,
        )
    return request.sources or scene.sources, scene.room


def _check_spatial(recording: Recording) -> None:
    """Refuse audio in which all sources are in one place. Silence passes."""
    if recording.channels == 1:
        raise InputError(
            "the audio has one channel, and spatial separation needs two or more; "
            "use a stereo recording, a trained model of each source, or method=voice"
        )
    if recording.alike.any():
        raise InputError(
            "the channels are identical (mono saved as stereo), so sources cannot be told apart by position; "
            "use a true stereo recording, a trained model of each source, or method=voice"
        )
