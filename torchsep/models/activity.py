"""When a source sounds: as spans in seconds, as log odds on a fixed clock, and on the frames of an STFT."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, max_pool1d, normalize, pad

from torchsep.kernels.planes import FLOOR, SILENCE, running_sum
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.assignment import best_assignment

Spans = list[tuple[float, float]]

TICKS_PER_SECOND = 100
# The log odds of a given span.
CERTAIN = 30.0
# A stem's level is averaged over this long, which bridges the gaps between syllables and notes.
SMOOTHING_SECONDS = 0.3
# A stem sounds where it has more than these shares of its own usual power and of all the stems' power at that time.
SHARE_OF_ITSELF, SHARE_OF_ALL = 0.01, 0.01


def count_ticks(samples: int, sample_rate: float) -> int:
    return math.ceil(samples / sample_rate * TICKS_PER_SECOND)


def merged(spans: Iterable[tuple[float, float]]) -> Spans:
    """In order, with spans that touch joined."""
    joined: Spans = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def to_ticks(spans: Iterable[tuple[float, float]], ticks: int) -> NDArray[np.bool_]:
    active = np.zeros(ticks, bool)
    for start, end in spans:
        active[round(start * TICKS_PER_SECOND) : round(end * TICKS_PER_SECOND)] = True
    return active


def to_spans(active: NDArray[np.bool_]) -> Spans:
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)) / TICKS_PER_SECOND
    return [(start, end) for start, end in edges.reshape(-1, 2).tolist()]


def ticks_to_frames(active: Tensor, stft: Stft, sample_rate: float, frames: int) -> Tensor:
    """The mean (..., frame) under each frame's window of values (..., tick)."""
    ends = (torch.arange(frames, dtype=torch.float64, device=active.device) + 1) * stft.hop
    first, last = (edge * (TICKS_PER_SECOND / sample_rate) for edge in (ends - stft.length, ends))
    first = first.round().clamp(0, active.shape[-1] - 1).long()
    last = last.round().long().clamp_max(active.shape[-1]).maximum(first + 1)
    sums = pad(running_sum(active.double()), (1, 0))
    return ((sums.index_select(-1, last) - sums.index_select(-1, first)) / (last - first)).to(active.dtype)


def frames_to_ticks(values: Tensor, stft: Stft, sample_rate: float, ticks: int) -> Tensor:
    """(..., frame) as (..., tick), by the frame whose centre is nearest."""
    samples = (torch.arange(ticks, dtype=torch.float64, device=values.device) + 0.5) * (sample_rate / TICKS_PER_SECOND)
    nearest = ((samples + stft.length / 2) / stft.hop - 1).round().clamp(0, values.shape[-1] - 1)
    return values.index_select(-1, nearest.long())


def widened(values: Tensor, before: int, after: int) -> Tensor:
    """(..., step) in which each value also stands for this many steps before and after it, where it is the greatest."""
    rows = pad(values.reshape(-1, 1, values.shape[-1]), (after, before), "replicate")
    return max_pool1d(rows, before + after + 1, 1).view(values.shape)


def given_activity(spans: Spans, ticks: int) -> Tensor:
    """Spans as log odds (tick,), on the CPU."""
    return torch.where(torch.from_numpy(to_ticks(spans, ticks)), CERTAIN, -CERTAIN)


def tick_power(signal: Tensor, sample_rate: float) -> Tensor:
    """The mean power (..., tick) of (..., channel, sample)."""
    powers, ticks = signal.square().mean(-2), count_ticks(signal.shape[-1], sample_rate)
    return adaptive_avg_pool1d(powers.reshape(-1, 1, powers.shape[-1]), ticks).view(*powers.shape[:-1], ticks)


def activity_by_level(powers: Tensor) -> Tensor:
    """Log odds (..., stem, tick) from the stems' powers in that shape, at any level.

    A stem's usual power is its mean where it sounds, so a source that is mostly silent is judged as any other.
    """
    scale = powers.sum(-2, keepdim=True).mean(-1, keepdim=True).clamp_min(torch.finfo(powers.dtype).tiny)
    levels = smooth((powers / scale).float(), SMOOTHING_SECONDS * TICKS_PER_SECOND)
    usual = levels.square().sum(-1, keepdim=True) / (levels.sum(-1, keepdim=True) + FLOOR)
    least = (SHARE_OF_ITSELF * usual).maximum(SHARE_OF_ALL * levels.sum(-2, keepdim=True))
    return ((levels + FLOOR) / (least + SILENCE)).log()


def order_by_activity(active: Tensor, powers: Tensor) -> Tensor:
    """Which stem (..., place) rises and falls most like each place's given activity.

    `active` (..., place, tick) is 1 in a span and 0 outside, and `powers` is (..., stem, tick). Places that the spans
    cannot tell apart keep their stems' order.
    """
    rows, columns = (normalize(x - x.mean(-1, keepdim=True), dim=-1) for x in (active, powers.sqrt()))
    places = torch.arange(powers.shape[-2], dtype=powers.dtype, device=powers.device)
    return best_assignment(rows @ columns.mT + 1e-5 * places.outer(places))
