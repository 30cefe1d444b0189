"""Scoring a vocal/non-vocal segmentation (Ozerov 2007, section V-A-3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep.models.activity import TICKS_PER_SECOND, to_ticks
from torchsep.runtime.errors import InputError


class DetCurve(NamedTuple):
    """The error rates, from 0 to 1, when scores above each of the rising thresholds count as vocal."""

    thresholds: Tensor
    misses: Tensor  # of vocal time: the paper's VMER
    false_alarms: Tensor  # of non-vocal time: its VFAR
    eer: float  # where the two are equal


def det_curve(
    scores: Sequence[ArrayLike | Tensor], spans: Sequence[Sequence[tuple[float, float]]], tolerance: float = 0.5
) -> DetCurve:
    """The detection error trade-off over several songs, from each one's `vocal_scores` and its true spans.

    An interval of `tolerance` seconds around each true switch is left out.
    """
    if len(scores) != len(spans) or not len(scores):
        raise InputError(f"there are scores of {len(scores)} songs and spans of {len(spans)}; give a list of each")
    values, truths = [], []
    for song, labelled in zip(scores, spans, strict=True):
        row = np.asarray(song.detach().cpu() if isinstance(song, Tensor) else song, dtype=float)
        if row.ndim != 1 or np.isnan(row).any():
            raise InputError(
                f"each song's scores must be numbers shaped (tick,), not {row.shape}; pass a list of songs"
            )
        sung = to_ticks(labelled, len(row))
        switches = (np.flatnonzero(np.diff(sung)) + 1) / TICKS_PER_SECOND
        kept = ~to_ticks([(max(0, time - tolerance / 2), time + tolerance / 2) for time in switches], len(row))
        values.append(row[kept])
        truths.append(sung[kept])
    value, truth = np.concatenate(values), np.concatenate(truths)
    if truth.all() or not truth.any():
        raise InputError("a DET curve needs both vocal and non-vocal time outside the tolerance; add songs")
    thresholds = np.concatenate([[-np.inf], np.unique(value)])
    misses, passed = (
        np.searchsorted(np.sort(values), thresholds, "right") / len(values) for values in (value[truth], value[~truth])
    )
    eer = float(np.interp(0, misses - (1 - passed), misses))
    return DetCurve(torch.from_numpy(thresholds), torch.from_numpy(misses), torch.from_numpy(1 - passed), eer)
