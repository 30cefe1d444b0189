"""Undoing the leakage between stems by independent component analysis, and telling leakage from masking.

stems (..., source, channel, sample)    spectra (..., source, channel, frame, freq)
"""

import itertools

import torch
from torch import Tensor

from torchsep.kernels.parallel import undivided
from torchsep.kernels.planes import FLOOR, add_up, power

# Leakage is ignored if it is under this share of all the stems' power at that point.
LEAKAGE_FLOOR = 1e-4
# A point counts for less if its power is under this share of the mean power.
QUIET = 1e-3
RIDGE = 1e-6


def stem_gains(stems: Tensor, mixture: Tensor) -> Tensor:
    """The gains (..., source) with which the stems come closest to their mixture; 1 where that leaves a choice."""
    rows, rest = stems.flatten(-2).double(), (mixture - stems.sum(-3)).flatten(-2).double()
    gram = rows @ rows.mT
    energies = gram.diagonal(dim1=-2, dim2=-1)
    energies += RIDGE * energies + FLOOR * (energies.mean(-1, keepdim=True) + FLOOR)
    return 1 + torch.linalg.solve_ex(gram, rows @ rest.unsqueeze(-1)).result.squeeze(-1).to(stems.dtype)


@undivided
def unmixing(spectra: Tensor, iterations: int) -> Tensor:
    """The real W (..., source, source), with columns that sum to 1, under which the stems y = W x are sparsest.

    It is iterative source steering (Scheibler and Ono 2020) under the contrast log(|y_n|^2 + floor): y_n loses v_n y_k,

        v_n = sum of Re(y_n^H y_k) / (|y_n|^2 + floor)  over  sum of |y_k|^2 / (|y_n|^2 + floor)

    and y_k gains all that the others lose.
    """
    sources = spectra.shape[-4]
    parts = torch.view_as_real(spectra).movedim(-1, -3).flatten(-4, -3).flatten(-2)
    products = add_up(part.unsqueeze(-2) * part.unsqueeze(-3) for part in parts.unbind(-2))
    total = products.diagonal(dim1=-3, dim2=-2).sum(-1)
    products = products.flatten(-3, -2) / (total + QUIET * total.mean(-1, keepdim=True) + FLOOR**2).unsqueeze(-2)
    identity = torch.eye(sources, dtype=total.dtype, device=total.device)
    matrix = identity.expand(*total.shape[:-1], -1, -1)
    for _ in range(iterations):
        powers = (matrix.unsqueeze(-1) * matrix.unsqueeze(-2)).flatten(-2) @ products
        weighted = ((powers.clamp_min(0) + LEAKAGE_FLOOR).reciprocal() @ products.mT).unflatten(-1, (sources, sources))
        for source in range(sources):
            row = matrix[..., source : source + 1, :]
            pulls = (weighted * row.unsqueeze(-2)).sum(-1)
            steps = (pulls * matrix).sum(-1) / (pulls * row).sum(-1).clamp_min(FLOOR) * (1 - identity[source])
            matrix = matrix - (steps - identity[source] * steps.sum(-1, keepdim=True)).unsqueeze(-1) * row
    return matrix


@undivided
def phase_locking(spectra: Tensor, least: float) -> Tensor:
    """The mean (...) of cos(2 arg y_n^H y_m) over pairs of stems and points, weighted by the pair's magnitude.

    It is 0 for independent stems, and nears 1 where they are real multiples of each other: by leakage, or as masks.
    A point counts only where the weaker stem has about `least` times the amplitude of the other, or more.
    """
    locked = total = spectra.real.new_zeros(spectra.shape[:-4])
    for first, second in itertools.combinations(spectra.unbind(-4), 2):
        energy = (power(first) + power(second)).sum(-3) + FLOOR**2
        product = (first * second.conj()).sum(-3) / energy
        weights = energy.sqrt() / (power(product) + least**2)
        locked = locked + (product.square().real * weights).sum((-2, -1))
        total = total + (power(product) * weights).sum((-2, -1))
    return locked / total.clamp_min(FLOOR)
