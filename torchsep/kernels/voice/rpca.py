"""Robust PCA: a spectrogram as low rank plus sparse (Huang, Chen, Smaragdis and Hasegawa-Johnson 2012)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchsep.kernels.planes import FLOOR

FIRST_PENALTY = 1.25


def low_rank_part(magnitude: Tensor, sparsity: float, iterations: int, growth: float) -> Tensor:
    """The L (..., frame, freq) that minimises |L|_* + lambda |M - L|_1, with lambda = sparsity / sqrt(longer side).

    It is the inexact augmented Lagrangian method (Lin, Chen and Ma 2010), whose penalty mu rises by `growth`.
    """
    if magnitude.shape[-2] < magnitude.shape[-1]:
        return low_rank_part(magnitude.mT.contiguous(), sparsity, iterations, growth).mT
    weight, penalty = sparsity / math.sqrt(magnitude.shape[-2]), FIRST_PENALTY
    norm = torch.linalg.eigvalsh(magnitude.mT @ magnitude)[..., -1:, None].clamp_min(FLOOR**2).sqrt()
    data = magnitude / norm
    # The multiplier Y is kept divided by mu.
    multiplier = data / (data.amax((-2, -1), keepdim=True) / weight).clamp_min(1) / penalty
    low = torch.zeros_like(data)
    for _ in range(iterations):
        shifted = data + multiplier
        shifted -= softshrink(shifted - low, weight / penalty)
        low = shrink_singular_values(shifted, 1 / penalty)
        multiplier, penalty = shifted.sub_(low).div_(growth), penalty * growth
    return low * norm


def shrink_singular_values(matrix: Tensor, threshold: float) -> Tensor:
    """U max(S - threshold, 0) V^T of a tall (..., row, column), by its Gram matrix, which is faster than an SVD."""
    values, vectors = torch.linalg.eigh(matrix.mT @ matrix)
    kept = 1 - threshold * values.clamp_min(threshold**2).rsqrt()
    return matrix @ ((vectors * kept.unsqueeze(-2)) @ vectors.mT)
