"""M-steps that fit a GMM to its natural statistics (Ozerov 2007, section IV and Algorithm 2).

weights and gains (..., state)    spectra (..., state, freq)    filter (..., freq)
"""

import torch
from torch import Tensor

from torchsep.kernels.codebooks.factorial import Statistics
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral.gsmm import MIN_COUNT, MIN_GAIN


def reestimate(weights: Tensor, spectra: Tensor, seen: Statistics, relevance: float = 0) -> tuple[Tensor, Tensor]:
    """Eq. 15: weights and spectra that count the given ones as `relevance` frames a state. 0 is plain EM.

    A state that saw nothing keeps its spectrum and a trace of weight.
    """
    counts = seen.counts.unsqueeze(-1)
    updated = (seen.energies + relevance * spectra) / (counts + relevance)
    mass = (seen.counts + relevance * weights.shape[-1] * weights).clamp_min(MIN_COUNT)
    return mass / mass.sum(-1, keepdim=True), torch.where(counts > MIN_COUNT, updated, spectra).clamp_min(FLOOR)


def filter_step(spectra: Tensor, gains: Tensor, seen: Statistics) -> Tensor:
    """Eqs. 42, 44 and 46."""
    ratios = (seen.energies / (spectra * gains.unsqueeze(-1))).sum(-2)
    return (ratios / seen.counts.sum(-1, keepdim=True)).clamp_min(MIN_GAIN)


def gain_step(spectra: Tensor, response: Tensor, gains: Tensor, seen: Statistics) -> Tensor:
    """Eqs. 43, 45 and 47. A state that saw nothing keeps its gain."""
    ratios = (seen.energies / (spectra * response.unsqueeze(-2))).mean(-1)
    return torch.where(seen.counts > MIN_COUNT, ratios / seen.counts, gains).clamp_min(MIN_GAIN)
