"""Data for the decoupled model: estimate = source + Gaussian error (Arberet 2012, eq. 14)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR

# Stands in for infinite noise. Its cube, like that of FLOOR, fits in float32.
MISSING = 1e12


class NoisyPower(NamedTuple):
    """An estimate's power and its error variance, (..., frame, freq), scaled to a mean power of 1."""

    power: Tensor
    noise: Tensor


class Standardised(NamedTuple):
    """Data that is ready for the kernels, with what it takes to return to the caller's units."""

    data: NoisyPower
    level: Tensor  # (..., 1, 1), the mean power that was divided out
    points: Tensor  # (...), how many points were observed

    def per_point(self, history: Tensor) -> Tensor:
        """Total log-likelihoods (..., iteration) as means over the observed points, in the caller's units."""
        points = self.points.unsqueeze(-1)
        missing = self.data.power.shape[-2] * self.data.power.shape[-1] - points
        return (history + missing * math.log(math.pi * MISSING)) / points.clamp_min(1) - self.level[..., 0].log()

    def filled(self) -> Tensor:
        """The power with each missing point replaced by the mean of its bin, for starting a model."""
        seen = self.data.noise < MISSING
        mean = self.data.power.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True).clamp_min(1)
        return torch.where(seen, self.data.power, mean).clamp_min(FLOOR)


def standardise(power: Tensor, noise: Tensor | float) -> Standardised:
    """Zero noise is clean data. Infinite noise marks a missing point, whose power is ignored and may be NaN."""
    noise = torch.as_tensor(noise, dtype=power.dtype, device=power.device).expand_as(power)
    seen = noise.isfinite()
    power, points = torch.where(seen, power, 0), seen.sum((-2, -1)).to(power.dtype)
    level = (power.detach().sum((-2, -1)) / points.clamp_min(1))[..., None, None]
    level = torch.where(level > 0, level, 1)
    return Standardised(NoisyPower(power / level, (noise / level).clamp(FLOOR, MISSING)), level, points)


def above_rounding(factor: Tensor) -> Tensor:
    """An EM update's factor, kept above its own rounding error.

    The factors are differences of terms near 1. A shorter step in the same direction still raises the likelihood.
    """
    return factor.clamp_min(100 * torch.finfo(factor.dtype).eps)
