"""NMF with a phase for each component at each point (Kameoka et al. 2009; Rapaport 2011, eqs. 2.45 and 2.46).

spectrum (..., frame, freq)    gains (..., frame, rank)    bases (rank, freq)    phases (..., frame, rank, freq)
"""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.spectral.nmf import MIN_FACTOR


def model(gains: Tensor, bases: Tensor, phases: Tensor) -> Tensor:
    """Eq. 2.45."""
    parts = torch.view_as_real(phases) * bases.unsqueeze(-1)
    return torch.view_as_complex((gains.unsqueeze(-2) @ parts.flatten(-2)).squeeze(-2).unflatten(-1, (-1, 2)))


def step(
    spectrum: Tensor, gains: Tensor, bases: Tensor, phases: Tensor, sparsity: float
) -> tuple[Tensor, Tensor, Tensor]:
    """New gains and phases, which do not raise eq. 2.46, and that cost (..., frame) for the old ones.

    Each component takes a share of the error in proportion to its magnitude, and turns towards its sum with that.
    """
    error, magnitude = spectrum - model(gains, bases, phases), gains @ bases + FLOOR
    turned = phases + (error / magnitude).unsqueeze(-2)
    lengths = (power(turned) + FLOOR**2).sqrt_()
    gain = ((lengths * bases) @ magnitude.unsqueeze(-1)).squeeze(-1)
    updated = (gains * gain / (magnitude @ bases.mT + sparsity / 2)).clamp_min_(MIN_FACTOR)
    unit = torch.view_as_complex(torch.view_as_real(turned) / lengths.unsqueeze(-1))
    return updated, unit, power(error).sum(-1) + sparsity * gains.sum(-1)
