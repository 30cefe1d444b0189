"""Every source's spans in a whole recording, for a stack that they guide: given, or found by a pass through it."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.signal.resampling import resample
from torchsep.models.activity import TICKS_PER_SECOND, Spans, count_ticks, to_ticks
from torchsep.models.spatial import segments
from torchsep.models.spatial.segments import Listener
from torchsep.models.spatial.turns import Turns, find_turns
from torchsep.pipeline.inputs import MAX_SOURCES
from torchsep.pipeline.recording import Recording
from torchsep.runtime.workers import in_order

# Given spans are turns if one source sounds alone in this share of the time in which any does.
MOSTLY_ALONE = 0.5

log = logging.getLogger(__name__)


def turns_of_items(recording: Recording, excerpt: Tensor, rate: float, count: int | None) -> list[Turns]:
    """For each item of a batch, or for the one recording. The `excerpt` (..., channel, sample) is at this rate."""
    low = min(rate, segments.RATE)
    excerpts = resample(excerpt, rate, low)
    if excerpts.ndim == 2:
        return [_turns(recording, excerpts, low, count)]
    return [_turns(recording.part(slice(n, n + 1)), item, low, count) for n, item in enumerate(excerpts)]


def _turns(recording: Recording, excerpt: Tensor, rate: float, count: int | None) -> Turns:
    listener = Listener.of(excerpt, rate)
    step = segments.CHUNK_SEGMENTS * listener.segment_seconds * recording.rate
    edges = [*np.arange(0, recording.samples - 0.5, step).round().astype(int).tolist(), recording.samples]
    level = float(recording.loudness.mean().sqrt()) or 1

    def on_chunk(function: Callable[[Tensor], Any], chunk: Tensor) -> Any:
        unit = ((chunk - recording.offset.to(chunk)) / level).to(excerpt)
        return function(resample(unit.reshape(unit.shape[-2:]), recording.rate, rate))

    def each_chunk(function: Callable[[Tensor], Any]) -> Iterator[Any]:
        chunks = recording.stretches(map(range, edges, edges[1:]))
        return in_order((partial(on_chunk, function, chunk) for chunk in chunks), len(edges) > 2, lambda: None)

    return find_turns(listener, each_chunk, count, MAX_SOURCES)


def are_turns(spans: Mapping[str, Spans], seconds: float) -> bool:
    """Whether given spans have their sources sound mostly one at a time."""
    sounding = _active(list(spans.values()), seconds).sum(0)
    return len(spans) > 1 and (sounding == 1).sum() > MOSTLY_ALONE * (sounding > 0).sum()


def name_turns(
    names: Sequence[str], given: Mapping[str, Spans], found: Sequence[Spans], seconds: float
) -> dict[str, Spans]:
    """The spans of every name. Those that were given none get the talkers least like the given, or who say most."""
    wanted = [name for name in names if name not in given]
    theirs = _active(found, seconds)
    covered = (theirs & _active(list(given.values()), seconds).any(0)).sum(-1) / np.maximum(theirs.sum(-1), 1)
    others = [found[n] for n in sorted(np.lexsort((-theirs.sum(-1), covered))[: len(wanted)].tolist())]
    if missing := len(wanted) - len(others):
        log.warning(
            "only %d of the %d talkers were heard alone, so the other stems are near-silent; give --labels, or fewer",
            len(names) - missing,
            len(names),
        )
    return {name: given[name] if name in given else others.pop(0) if others else [] for name in names}


def seconds_of_each(spans: Mapping[str, Spans], seconds: float, count: int) -> Tensor:
    """This many whole seconds (count,), in which the sources sound equally often, and alone where they can."""
    whole = int(seconds)
    active = (
        _active(list(spans.values()), seconds)[:, : whole * TICKS_PER_SECOND].reshape(len(spans), whole, -1).mean(-1)
    )
    # The golden ratio spreads equally good seconds over the whole recording.
    merit = active * (2 - (active.sum(0) - active).clip(0, 1)) + 1e-3 * (np.arange(whole) * 0.618034 % 1)
    places = np.where(active > 0, np.argsort(np.argsort(-merit)), whole).min(0)
    return torch.from_numpy(np.sort(np.argsort(places, kind="stable")[:count]))


def _active(spans: Sequence[Spans], seconds: float) -> np.ndarray:
    """(source, tick)"""
    ticks = count_ticks(round(seconds * TICKS_PER_SECOND) + 1, TICKS_PER_SECOND)
    return np.array([to_ticks(pairs, ticks) for pairs in spans], bool).reshape(-1, ticks)
