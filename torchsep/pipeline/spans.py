"""When each stem sounds: the spans that the caller gives, and those of the result."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.models import activity
from torchsep.models.activity import TICKS_PER_SECOND, Spans
from torchsep.models.trained import are_stem_names
from torchsep.runtime.errors import InputError

log = logging.getLogger(__name__)


def check_spans(given: Any, seconds: float) -> dict[str, Spans]:
    """Each name's spans in order, joined where they touch, and cut at the audio's end."""
    if not isinstance(given, Mapping) or not are_stem_names(list(given)):
        raise InputError('spans must map each stem\'s name to its spans, as in {"ann": [(0.5, 4)], "bo": [(3.2, 9)]}')
    tables = {name: _pairs(name, spans) for name, spans in given.items()}
    starts = [start for pairs in tables.values() for start, _ in pairs]
    if late := sum(start >= seconds for start in starts):
        if late == len(starts):
            raise InputError(f"every span starts after the audio's end at {seconds:.1f} s; give times in seconds")
        log.warning(
            "the audio ends at %.1f s, before %d of the spans; check that they are for this audio", seconds, late
        )
    return {
        name: activity.merged((start, min(end, seconds)) for start, end in pairs if start < min(end, seconds))
        for name, pairs in tables.items()
    }


def _pairs(name: str, spans: Any) -> list[list[float]]:
    try:
        table = np.asarray(spans.cpu() if isinstance(spans, Tensor) else spans, dtype=float)
    except (ValueError, TypeError):
        table = np.zeros(1)
    if table.size and (table.ndim != 2 or table.shape[1] != 2):
        raise InputError(f"the spans of {name} must be (start, end) pairs in seconds, such as [(12.5, 31), (40, 62)]")
    pairs: list[list[float]] = table.reshape(-1, 2).tolist()
    for start, end in pairs:
        if not 0 <= start <= end:
            raise InputError(f"a span of {name} cannot run from {start:g} s to {end:g} s; give (start, end) in seconds")
    return pairs


def activity_from(spans: Mapping[str, Spans], starts: list[float], waveform: Tensor, rate: float) -> dict[str, Tensor]:
    """Log odds (..., tick) for a waveform (..., channel, sample), given the second at which it or each item begins."""
    ticks, found = activity.count_ticks(waveform.shape[-1], rate), {}
    for name, pairs in spans.items():
        shifted = ([(max(first - at, 0), last - at) for first, last in pairs if last > at] for at in starts)
        log_odds = torch.stack([activity.given_activity(some, ticks) for some in shifted]).squeeze(0)
        found[name] = uploaded(log_odds, waveform).expand(*waveform.shape[:-2], -1)
    return found


def activity_in_seconds(spans: Mapping[str, Spans], seconds: Tensor, like: Tensor) -> dict[str, Tensor]:
    """The log odds (..., tick) for an excerpt that is made of these whole seconds (..., count)."""
    ticks = (int(seconds.max()) + 1) * TICKS_PER_SECOND
    whole = {name: activity.given_activity(pairs, ticks).view(-1, TICKS_PER_SECOND) for name, pairs in spans.items()}
    return {name: log_odds[seconds].flatten(-2).to(like) for name, log_odds in whole.items()}


def spans_of_items(
    log_odds: Mapping[str, Tensor], given: Mapping[str, Spans], seconds: float
) -> list[dict[str, Spans]]:
    """For each item of a batch, or for the one recording, where (..., tick) is positive. Given spans stay exact."""
    rows = {name: (values > 0).reshape(-1, values.shape[-1]).cpu().numpy() for name, values in log_odds.items()}

    def spans_of(name: str, row: Any) -> Spans:
        return [(start, min(end, seconds)) for start, end in given.get(name, activity.to_spans(row))]

    return [dict(zip(rows, map(spans_of, rows, item), strict=True)) for item in zip(*rows.values(), strict=True)]
