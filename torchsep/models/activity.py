"""When a source sounds: as spans in seconds, as log odds on a fixed clock, and on the frames of an STFT."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.signal.stft import Stft

Spans = list[tuple[float, float]]

TICKS_PER_SECOND = 100
# The log odds of a given span.
CERTAIN = 30.0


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
    sums = pad(active.double().cumsum(-1), (1, 0))
    return ((sums.index_select(-1, last) - sums.index_select(-1, first)) / (last - first)).to(active.dtype)


def frames_to_ticks(values: Tensor, stft: Stft, sample_rate: float, ticks: int) -> Tensor:
    """(..., frame) as (..., tick), by the frame whose centre is nearest."""
    samples = (torch.arange(ticks, dtype=torch.float64, device=values.device) + 0.5) * (sample_rate / TICKS_PER_SECOND)
    nearest = ((samples + stft.length / 2) / stft.hop - 1).round().clamp(0, values.shape[-1] - 1)
    return values.index_select(-1, nearest.long())
