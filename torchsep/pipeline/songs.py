"""What the voice methods add to `separate`: their default models, the spans they are given, and their remarks."""

import logging
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.layers.needs import VOICE_AND_MUSIC
from torchsep.layers.voice.song import MIN_PAUSE_SECONDS
from torchsep.models import activity
from torchsep.models.trained import Model, load_default
from torchsep.pretrained import model_file
from torchsep.runtime.errors import ConfigError, InputError

# A stem is next to nothing with this share of the other's energy. A voice alone still leaves its room noise.
NO_VOICE, NO_MUSIC = 0.015, 0.06

log = logging.getLogger(__name__)


def default_model(name: str) -> Model:
    return load_default(model_file(name))


class TrainedModels(NamedTuple):
    sources: tuple[Model, ...]
    segmenter: Model | None = None
    mask_net: Model | None = None


def complete(models: tuple[Model, ...]) -> TrainedModels:
    """The models of voice and music, the segmenter and the mask network: the caller's, or those of torchsep."""
    sources, segmenters, networks = (
        tuple(model for model in models if ("source" if model.codebooks else model.parts[0].kind) == name)
        for name in ("source", "segmenter", "mask-net")
    )
    if len(sources) not in (0, 2) or len(segmenters) > 1 or len(networks) > 1:
        raise ConfigError(
            "a voice method takes a model of the voice and then one of the music, a segmenter, a mask-net, or any of "
            f"these together; it was given {', '.join(f'{model.name} ({model.kind})' for model in models)}"
        )
    return TrainedModels(
        sources or tuple(map(default_model, VOICE_AND_MUSIC)),
        segmenters[0] if segmenters else load_default(model_file("segmenter")),
        networks[0] if networks else load_default(model_file("mask-net")),
    )


def check_spans(given: Any, seconds: float) -> activity.Spans:
    """Vocal spans in order, joined where they touch, and cut at the audio's end."""
    try:
        table = np.asarray(given.cpu() if isinstance(given, Tensor) else given, dtype=float)
    except (ValueError, TypeError):
        table = np.zeros(1)
    if table.size and (table.ndim != 2 or table.shape[1] != 2):
        raise InputError("vocal_spans must be (start, end) pairs in seconds, such as [(12.5, 31), (40, 62)]")
    pairs = table.reshape(-1, 2).tolist()
    for start, end in pairs:
        if not 0 <= start <= end:
            raise InputError(f"a vocal span cannot run from {start:g} s to {end:g} s; give (start, end) in seconds")
    inside = [(start, min(end, seconds)) for start, end in pairs if start < seconds]
    if pairs and not inside:
        raise InputError(f"every vocal span starts after the audio's end at {seconds:.1f} s; give times in seconds")
    if len(inside) < len(pairs):
        log.warning("%d vocal spans start after the audio's end at %.1f s", len(pairs) - len(inside), seconds)
    return activity.merged((start, end) for start, end in inside if end > start)


def label_scores(given: activity.Spans, waveform: Tensor, sample_rate: float) -> Tensor:
    """Spans as log odds (..., tick), shared by a batch."""
    sung = torch.from_numpy(activity.to_ticks(given, activity.count_ticks(waveform.shape[-1], sample_rate)))
    return torch.where(sung, activity.CERTAIN, -activity.CERTAIN).to(waveform).expand(*waveform.shape[:-2], -1)


def used_spans(scores: Tensor, given: activity.Spans | None, seconds: float) -> activity.Spans | list[activity.Spans]:
    """The spans of scores (..., tick), a list for each item of a batch."""
    if scores.ndim > 1:
        return [used_spans(row, given, seconds) for row in scores]  # type: ignore[return-value]
    found = activity.to_spans((scores > 0).cpu().numpy()) if given is None else given
    return [(start, min(end, seconds)) for start, end in found]


def warn_if_one_sided(energies: Tensor, sung: activity.Spans, labelled: bool, seconds: float, adapts: bool) -> None:
    """Say so if there was little to separate, by the energies (2,) of voice and music, or no pause to adapt to."""
    voice, music = energies.tolist()
    if not voice + music:
        log.warning("the audio is silent, and so are both stems")
    elif labelled and not sung:
        log.warning("there is no singing in the given spans")
    elif not sung or voice < NO_VOICE * music:
        log.warning("there is little or no singing, so the music stem is nearly the whole input")
    elif music < NO_MUSIC * voice:
        log.warning(
            "there is little or no music, so the voice stem is nearly the whole input; "
            "to tell several talkers apart by position, give --sources"
        )
    elif adapts and seconds - sum(end - start for start, end in sung) < MIN_PAUSE_SECONDS:
        log.warning("the song has no instrumental passage to learn the music from, so the stems may be less clean")
