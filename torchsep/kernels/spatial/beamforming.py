"""Beamformers: one filter w in each bin, whose output w^H x is a target as a reference microphone hears it.

Each takes the covariances (..., freq, M, M) of the target, S, and of all else, N. It returns (..., freq, M, M), whose
column r is the filter for microphone r.
"""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial.demixing import by_bin

SQUARINGS = 10


def covariance(spectrum: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean of m x x^H over the frames, for (..., M, frame, freq) and a mask m (..., frame, freq)."""
    points = by_bin(spectrum)
    weighted = points if mask is None else points * mask.mT.unsqueeze(-2)
    return weighted @ points.mH / points.shape[-1]


def mvdr(target: Tensor, noise: Tensor, loading: float) -> Tensor:
    """N^-1 S / tr(N^-1 S) (Souden et al. 2010, eq. 24)."""
    ratio = _solved(noise, _at_unit_trace(target), loading)
    return ratio / (_trace(ratio) + FLOOR)


def gev(target: Tensor, noise: Tensor, loading: float) -> Tensor:
    """v v^H N / (v^H N v), where v maximises v^H S v / v^H N v (Warsitz and Haeb-Umbach 2007).

    That is the limit of (N^-1 S)^k at trace 1. Squaring reaches it with a gradient that equal eigenvalues do not break.
    """
    projector = mvdr(target, noise, loading)
    for _ in range(SQUARINGS):
        projector = projector @ projector
        projector = projector / (_trace(projector) + FLOOR)
    return projector


def mwf(target: Tensor, noise: Tensor, loading: float, weight: float = 1) -> Tensor:
    """(S + weight N)^-1 S: the multichannel Wiener filter (Doclo and Moonen 2002)."""
    total = target + weight * noise
    return _solved(total, target / _level(total), loading)


def output_ratios(filters: Tensor, target: Tensor, noise: Tensor) -> Tensor:
    """The target's power over the rest's after each microphone's filter, (..., M)."""
    kept, left = ((filters.conj() * (x @ filters)).real.sum((-3, -2)) for x in (target, noise))
    return kept / (left + FLOOR * kept + torch.finfo(kept.dtype).tiny)


def apply(weights: Tensor, spectrum: Tensor) -> Tensor:
    """w^H x, for weights (..., freq, M) and (..., M, frame, freq)."""
    return (weights.mT.conj().unsqueeze(-2) * spectrum).sum(-3)


def _solved(left: Tensor, right: Tensor, loading: float) -> Tensor:
    """left^-1 right, with left at trace 1 and `loading` added to its diagonal."""
    identity = torch.eye(left.shape[-1], dtype=left.dtype, device=left.device)
    return torch.linalg.solve_ex(*torch.broadcast_tensors(_at_unit_trace(left) + loading * identity, right)).result


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


def _level(matrices: Tensor) -> Tensor:
    """The trace, or 1 in silence."""
    trace = _trace(matrices)
    return torch.where(trace > torch.finfo(trace.dtype).tiny ** 0.5, trace, 1)


def _at_unit_trace(matrices: Tensor) -> Tensor:
    return matrices / _level(matrices)
