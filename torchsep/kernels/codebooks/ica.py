"""Independent components, and separating one channel by them (Jang and Lee 2003; Rapaport 2011, section 2.3).

    blocks and coefficients (..., block, size)    filters and functions (component, size)

A source's block is its coefficients times its basis functions. Each coefficient has unit variance and a generalised
Gaussian density, which falls as exp(-|u / width|^exponent).
"""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR

# The contrast is sqrt(u^2 + ROUNDING), which is |u| without its corner.
ROUNDING, DAMPING = 0.1, 0.05
ORTHOGONALISING_STEPS, LEAST_EXPONENT, MOST_EXPONENT = 40, 0.2, 2.0


def whitening(covariance: Tensor, loading: float) -> tuple[Tensor, Tensor]:
    """Filters that give unit covariance, and their functions. A share `loading` of the mean power is added first."""
    values, vectors = torch.linalg.eigh(covariance.double())
    scales = (values.clamp_min(0) + loading * values.mean(-1, keepdim=True) + FLOOR).sqrt().unsqueeze(-1)
    return (vectors.mT / scales).to(covariance), (vectors.mT * scales).to(covariance)


def contrast_sums(white: Tensor, rotation: Tensor) -> tuple[Tensor, Tensor]:
    """For whitened blocks and the contrast's slope g, the sums of g(u_i) u_j and of g'(u_i) u_j^2, (..., i, j)."""
    coefficients = white @ rotation.mT
    squares = coefficients.square()
    weights = (squares + ROUNDING).rsqrt()
    return (coefficients * weights).mT @ coefficients, weights.pow(3).mul_(ROUNDING).mT @ squares


def rotated(rotation: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
    """A Newton step in the plane of every pair of components, from `contrast_sums` (Ablin et al. 2018).

    FastICA takes the curvature for that of independent components, which those of sound, loud together, are not.
    """
    diagonal = slopes.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    bends = (curvatures + curvatures.mT - diagonal - diagonal.mT).abs() + DAMPING * (diagonal + diagonal.mT) + FLOOR
    return orthogonalised(rotation - ((slopes - slopes.mT) / bends) @ rotation)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The nearest orthogonal matrix, by products alone (Newton and Schulz), so that a GPU never waits."""
    matrix = matrix / torch.linalg.matrix_norm(matrix, keepdim=True).clamp_min(FLOOR)
    for _ in range(ORTHOGONALISING_STEPS):
        matrix = 1.5 * matrix - 0.5 * matrix @ matrix.mT @ matrix
    return matrix


def exponents_for(ratios: Tensor) -> Tensor:
    """Those of the generalised Gaussians whose mean magnitude is this share of their standard deviation."""
    grid = torch.linspace(LEAST_EXPONENT, MOST_EXPONENT, 181, dtype=ratios.dtype, device=ratios.device)
    table = ((2 / grid).lgamma() - ((1 / grid).lgamma() + (3 / grid).lgamma()) / 2).exp()
    return grid.take((table - ratios.unsqueeze(-1)).abs().argmin(-1))


def costs(coefficients: Tensor, exponents: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Minus the log-density of each coefficient, up to a constant, and its slope over the coefficient."""
    squares = coefficients.square() + rounding
    widths = ((1 / exponents).lgamma() - (3 / exponents).lgamma()).exp()  # squared
    cost = (squares / widths).pow(exponents / 2)
    return cost, exponents * cost / squares


def likeliest_step(coefficients: Tensor, slopes: Tensor, rows: Tensor, steps: int) -> Tensor:
    """Towards the maximum of eq. 2.3, by conjugate gradients on the quadratic that bounds the cost from above.

    The sources' coefficients stand side by side. They do not move along the orthonormal `rows`, which keeps their sum.
    """

    def free(values: Tensor) -> Tensor:
        return values - (values @ rows) @ rows.mT

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdim=True)

    direction = residual = -free(slopes * coefficients)
    size = dot(residual, residual)
    for _ in range(steps):
        curved = slopes * direction
        length = size / (dot(direction, curved) + FLOOR**2)
        coefficients, residual, before = coefficients + length * direction, free(residual - length * curved), size
        size = dot(residual, residual)
        direction = residual + size / (before + FLOOR**2) * direction
    return coefficients
