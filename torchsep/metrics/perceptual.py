"""Scores of speech that model a listener, by their own libraries."""

import math
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsep.kernels.signal.resampling import resample

WIDE_RATE, NARROW_RATE = 16_000, 8000
# PESQ is defined for sentences, and its code writes past its arrays beyond 50 utterances.
PESQ_SECONDS = 20
INSTALL = "install torchsep[scores] for STOI and PESQ"
Score = Callable[[NDArray[np.float64], NDArray[np.float64], int], float]


def available() -> dict[str, Score]:
    """Those whose library is installed."""
    return {name: score for name, library, score in SCORES if find_spec(library)}


def perceptual_scores(references: Tensor, estimates: Tensor, rate: int) -> dict[str, Tensor]:
    """Each (source,) for signals (source, channel, sample), in the first channel. NaN where there is no speech."""
    pairs = list(zip(*(signals[:, 0].double().cpu().numpy() for signals in (references, estimates)), strict=True))
    return {
        name: torch.tensor(
            [score(x, y, rate) if x.any() and y.any() else math.nan for x, y in pairs], dtype=torch.float64
        )
        for name, score in available().items()
    }


def _stoi(reference: NDArray[np.float64], estimate: NDArray[np.float64], rate: int) -> float:
    from pystoi import stoi

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # of too few frames, for which it would return a number
        try:
            return float(stoi(reference, estimate, rate))
        except (RuntimeWarning, ValueError, IndexError):
            return math.nan


def _pesq(reference: NDArray[np.float64], estimate: NDArray[np.float64], rate: int) -> float:
    """Wide-band, or under 16 kHz narrow-band. Of a longer recording, the mean over its pieces."""
    from pesq import PesqError, pesq

    own, mode = (WIDE_RATE, "wb") if rate >= WIDE_RATE else (NARROW_RATE, "nb")
    pair, scores = resample(torch.from_numpy(np.stack([reference, estimate])), rate, own).numpy(), []
    for truth, guess in np.array_split(pair, math.ceil(pair.shape[-1] / own / PESQ_SECONDS), -1):
        try:
            scores += [pesq(own, truth, guess, mode)] if truth.any() and guess.any() else []
        except PesqError:
            continue
    return float(np.mean(scores)) if scores else math.nan


SCORES: tuple[tuple[str, str, Score], ...] = (("stoi", "pystoi", _stoi), ("pesq", "pesq", _pesq))
