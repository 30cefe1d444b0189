"""From what the caller gave to a plan, and to the mixture that its first layer starts from."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep import inputs, songs
from torchsep.audio import resampling
from torchsep.audio.spans import Spans
from torchsep.errors import ConfigError, InputError
from torchsep.methods.mixture import Mixture
from torchsep.plan import Plan, make_plan, pick_decoder, pick_method
from torchsep.spatial.mixing import resample, unit_columns
from torchsep.spatial.models import Anywhere, RankOne
from torchsep.spatial.panning import estimate_panning
from torchsep.spatial.survey import survey
from torchsep.spectral.model import Model, codebooks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The checked arguments of `separate`, with the audio at unit power."""

    waveform: Tensor  # (..., channel, sample)
    sample_rate: float
    sources: int | None
    mixing: Tensor | None  # (channel, source, freq or 1)
    models: tuple[Model, ...]
    spans: Spans | None
    references: Tensor | None  # (..., source, channel, sample)


def choose(
    request: Request, name: str, overrides: Sequence[str], device: str | torch.device | None
) -> tuple[Plan, int]:
    """Settle the method and the number of sources, looking at the audio where they were left open."""
    picked = _pick_by_arguments(request) if name == "auto" else name
    if picked is None:
        sources, room = _count(request, look=request.mixing is None)
        per_frequency = request.mixing is not None and request.mixing.is_complex()
        picked = pick_method(request.waveform.shape[-2], sources, room=room, per_frequency=per_frequency)
        plan = make_plan(picked, overrides, device)
    else:
        plan = make_plan(picked, overrides, device)
        sources = _check_needs(request, plan)
    if name == "auto":
        log.info("auto picked the method %s", picked)
    for layer in plan.layers:
        layer.check(sources)
    if request.references is not None and (count := request.references.shape[-3]) != sources:
        raise ConfigError(f"there are {count} references for {sources} sources; set n_sources to match")
    return plan, sources


def _pick_by_arguments(request: Request) -> str | None:
    """What `auto` stands for, unless that depends on where the sources are."""
    if request.spans is not None or not all(map(codebooks, request.models)):
        return "voice"
    if request.models:
        return pick_decoder(request.models) if request.mixing is None else "lgm-priors"
    alone = request.waveform.shape[-2] == 1 and request.mixing is None and request.sources in (None, 2)
    return "voice" if alone else None


def _check_needs(request: Request, plan: Plan) -> int:
    """Refuse what the method lacks or cannot use, and return the number of sources."""
    if plan.song:
        if request.sources not in (None, 2) or request.mixing is not None:
            raise ConfigError(f"method {plan.name} makes two stems, voice and music; give no mixing and no other count")
        return 2
    if request.spans is not None:
        raise ConfigError(f"method {plan.name} takes no vocal spans; leave them out, or use method=voice")
    if plan.trained != bool(request.models):
        needs = "needs a trained model of each source; give them" if plan.trained else "takes no models; leave them out"
        raise ConfigError(f"method {plan.name} {needs}, or use method=auto")
    if not request.models:
        return _count(request, look=False)[0]
    if plan.spatial or request.mixing is not None:
        inputs.check_spatial(request.waveform)
    return inputs.count_modelled(request.sources, len(request.models))


def _count(request: Request, look: bool) -> tuple[int, bool]:
    """How many sources stand in places of their own, and whether in a room. Only `look` doubts a count."""
    inputs.check_spatial(request.waveform)
    if request.sources and not look:
        return request.sources, False
    scene = survey(request.waveform.to(torch.float32), request.sample_rate)
    if request.sources is None:
        log.info("found %d sources in a %s", scene.sources, "room recording" if scene.room else "panned mix")
    elif request.sources > scene.sources:
        log.warning(
            "%d sources were asked for, but only %d stand out by direction; if stems are empty or alike, ask for fewer",
            request.sources,
            scene.sources,
        )
    return request.sources or scene.sources, scene.room


def prepare(request: Request, plan: Plan, sources: int) -> Mixture:
    """The mixture, for a request whose tensors are on the plan's device."""
    waveform, rate, references, matrix = request.waveform, request.sample_rate, request.references, request.mixing
    if waveform.shape[-1] < (window := plan.stft.at(rate).length):
        raise InputError(
            f"the audio is too short to separate: {waveform.shape[-1]} samples, where one window takes {window}; "
            "use a longer recording or a smaller stft.length_ms"
        )
    models, segmenter = songs.complete(request.models) if plan.song else (request.models, None)
    by_sound = matrix is None and not plan.layers[0].spatial
    if by_sound and plan.spatial:
        raise ConfigError(f"method {plan.name} uses positions that its first layer does not find; give the mixing")
    if by_sound and rate > (modelled := models[0].sample_rate):
        references = None if references is None else resampling.resample(references, rate, modelled)
        waveform, rate = resampling.resample(waveform, rate, modelled), modelled
    ordered = by_sound or matrix is not None or (references is not None and not models)
    mixture = Mixture(waveform, rate, plan.stft.at(rate), sources, None, references, models, ordered, segmenter)
    if request.spans is not None:
        mixture = replace(mixture, vocal=songs.certain_scores(request.spans, waveform, rate))
    if by_sound:
        return mixture.placed(Anywhere())
    if matrix is None:
        return mixture if plan.layers[0].blind else mixture.placed(RankOne(estimate_panning(waveform, rate, sources)))
    inputs.check_response_bins(matrix.shape[-1], mixture.stft.bins)
    dtype = plan.dtype.to_complex() if matrix.is_complex() else plan.dtype
    return mixture.placed(RankOne(resample(unit_columns(matrix), mixture.stft.bins).to(plan.device, dtype)))
