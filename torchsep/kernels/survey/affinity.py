"""Spectral clustering of time-frequency points by auditory cues (Bach and Jordan 2005; Rapaport 2011, section 2.2).

cues (..., point, cue)    scales (affinity, cue), where an infinite one leaves that cue out
"""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, add_up


def affinities(first: Tensor, second: Tensor, scales: Tensor, weights: Tensor) -> Tensor:
    """sum_k weight_k exp(-sum_c ((first_c - second_c) / scale_kc)^2), (..., first's point, second's point)."""

    def one(scale: Tensor, weight: Tensor) -> Tensor:
        distances = torch.cdist(first / scale, second / scale, compute_mode="use_mm_for_euclid_dist")
        return distances.square_().clamp_max_(30).neg_().exp_().mul_(weight)

    return add_up(one(scale, weight) for scale, weight in zip(scales, weights, strict=True))


def embedding(affinity: Tensor, clusters: int) -> Tensor:
    """The rows (..., point, cluster), at unit length, of the leading eigenvectors of D^-1/2 W D^-1/2."""
    scale = affinity.sum(-1, keepdim=True).rsqrt()
    rows = torch.linalg.eigh((scale * affinity * scale.mT).double()).eigenvectors[..., -clusters:].to(affinity)
    return rows / rows.norm(dim=-1, keepdim=True).clamp_min(FLOOR)
