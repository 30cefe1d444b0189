"""The Wiener filter and the spatial update for full-rank covariances (Duong, Vincent and Gribonval 2010).

Source n's image is N(0, v_n R_n), so the mixture has covariance C = sum_n v_n R_n. For an observed covariance O, the
derivative of the log-likelihood in C is U - C^-1 with U = C^-1 O C^-1. All matrices are packed:

    observed O (..., M^2, frame, freq)    shapes R (..., source, M^2, freq), at trace 1
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.fused import fusable
from torchsep.kernels.parallel import lazy, undivided
from torchsep.kernels.planes import (
    FLOOR,
    add_up,
    cholesky,
    dot,
    inverse_rows,
    multiply,
    power,
    reuse,
    summed_power,
    transform,
)
from torchsep.kernels.spatial import packed
from torchsep.kernels.spatial.wiener import Gradient, stereo_gradient, weighted
from torchsep.kernels.spectral.nmf import product

# The least eigenvalue of a shape, relative to their mean. It bounds the condition of C for float32.
LOADING = 1e-3
# The scaled polar iteration converges in this many steps, even for the worst condition that LOADING allows.
POLAR_ITERATIONS = 8


class Observation(NamedTuple):
    """Complex parts (..., part, channel, frame, freq), and O, the sum of their outer products."""

    parts: Tensor
    covariance: Tensor


def observe(parts: Tensor) -> Observation:
    return Observation(parts, add_up(packed.outer(parts, -3).unbind(-4)))


class FullRankFilter:
    """One observation and its spatial covariances, ready for any source variances (..., source, frame, freq)."""

    def __init__(self, observation: Observation, shapes: Tensor) -> None:
        self.parts, self.observed = observation
        self.shapes = shapes

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        """tr(R_n U) and tr(R_n C^-1); with `score`, the log-likelihood too."""
        if packed.order(self.shapes, -2) == 2:
            return stereo_gradient(self.separation, self.cancelled_power, prior, score, weights)
        inverse, log_det = _invert_covariance(self.shapes, prior)
        log_likelihood = -log_det - dot(inverse, self.observed) if score else None
        numerator = transform(self.shapes, self._sandwich(inverse)).clamp_min_(0)
        return weighted(Gradient(numerator, transform(self.shapes, inverse), log_likelihood), weights)

    def statistics(self, prior: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The sums over frames of v_n U and of v_n C^-1, each (..., source, M^2, freq)."""
        inverse, _ = _invert_covariance(self.shapes, prior)
        shares = (prior if weights is None else prior * weights.unsqueeze(-3)).movedim(-1, -3).contiguous()
        planes = torch.cat([self._sandwich(inverse), inverse], -3).movedim(-1, -3).contiguous()
        numerator, denominator = (shares @ planes.mT).movedim(-3, -1).chunk(2, -2)
        return numerator, denominator

    def _sandwich(self, inverse: Tensor) -> Tensor:
        """U"""
        if packed.order(inverse, -3) == 2:
            return packed.sandwich(inverse, self.observed, -3)
        return observe(multiply(packed.unpack(inverse, -3).unsqueeze(-5), self.parts)).covariance

    @lazy
    def adjugates(self) -> Tensor:
        return packed.adjugate(self.shapes, -2)

    @lazy
    def separation(self) -> Tensor:
        """For two channels, tr(R_m adj R_n) as (..., source, source, freq)."""
        return dot(self.shapes.unsqueeze(-3), self.adjugates.unsqueeze(-4), -2)

    @lazy
    def cancelled_power(self) -> Tensor:
        """For two channels, tr(O adj R_n) as (..., source, frame, freq)."""
        return transform(self.adjugates, self.observed)


@fusable
def factor_statistics(
    wiener: FullRankFilter, activations: Tensor, bases: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The filter's `statistics` under the variances of an NMF."""
    return wiener.statistics(product(activations, bases), weights)


@fusable
def scatter(spectra: Tensor) -> Tensor:
    """The summed outer products of images (..., source, channel, frame, freq), with loud frames held back."""
    weights = (summed_power(spectra.flatten(-4, -3).unbind(-3)) + FLOOR).unsqueeze(-3) ** -0.375
    return torch.stack([packed.outer(image * weights, -3).sum(-2) for image in spectra.unbind(-4)], -3)


@undivided
def posterior_mean(spectrum: Tensor, shapes: Tensor, prior: Tensor) -> Tensor:
    """Each image's mean v R C^-1 x, (..., source, channel, frame, freq)."""
    inverse, _ = _invert_covariance(shapes, prior)
    whitened = multiply(packed.unpack(inverse, -3), spectrum)
    images = transform(packed.unpack(shapes, -2), whitened.unsqueeze(-4))
    return images.mul_(prior.unsqueeze(-3))


@fusable
def refined_mean(spectrum: Tensor, shapes: Tensor, prior: Tensor, iterations: int) -> Tensor:
    """`posterior_mean`, after updates that move each point's variance towards the source whose position it fits."""
    wiener = cache(lambda: FullRankFilter(observe(spectrum.unsqueeze(-4)), shapes))
    for _ in range(iterations):
        slope = wiener().gradient(prior)
        prior = (prior * (slope.numerator / slope.denominator).clamp_min(0).sqrt()).clamp_min(FLOOR)
    return posterior_mean(spectrum, shapes, prior)


@undivided
def posterior_variance(shapes: Tensor, prior: Tensor) -> Tensor:
    """The trace of each image's posterior covariance, (..., source, frame, freq)."""
    squares = packed.sandwich(shapes.mT, packed.identity(shapes.mT)).mT.contiguous()
    resolved = transform(squares, _invert_covariance(shapes, prior)[0])
    return prior * (1 - resolved.mul_(prior)).clamp_min_(0)


@fusable
def update_shapes(shapes: Tensor, numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    """The R that solves R denominator R = R_old numerator R_old, which cannot lower the likelihood.

    Returns it at trace 1, and its trace (..., source, 1, freq) for the variances to take over.
    """
    old, numerator, denominator = (matrices.mT.double() for matrices in (shapes, numerator, denominator))
    target = packed.sandwich(old, numerator)
    scale = (packed.trace(target) / packed.trace(denominator)).clamp_min(1e-24).sqrt()
    new = _geometric_mean(packed.invert(packed.conditioned(denominator, 1e-9))[0], packed.conditioned(target, 1e-6))
    return packed.conditioned(new, LOADING).mT.to(shapes.dtype).contiguous(), (scale * packed.trace(new)).mT.to(
        shapes.dtype
    )


def _invert_covariance(shapes: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """C^-1 (..., M^2, frame, freq) and log det(pi C)."""
    covariance = transform(shapes.transpose(-3, -2), prior)
    if packed.order(covariance, -3) == 2:
        adjugate = packed.adjugate(covariance, -3)
        det = dot(covariance, adjugate) / 2
        inverse = torch.div(adjugate, det.unsqueeze(-3), out=reuse(adjugate))
        return inverse, torch.mul(det, math.pi**2, out=reuse(det)).log_()
    lower = cholesky(packed.unpack(covariance, -3), 0)
    inverse = add_up(packed.outer(row.conj(), -3) for row in inverse_rows(lower))
    return inverse, (math.pi * power(lower.diagonal(dim1=-4, dim2=-3))).log().sum(-1)


def _geometric_mean(first: Tensor, second: Tensor) -> Tensor:
    if packed.order(first) == 2:
        log_first, log_second = packed.invert(first)[1], packed.invert(second)[1]
        total = first * (-log_first / 2).exp() + second * (-log_second / 2).exp()
        return total * ((log_first + log_second) / 4 - packed.invert(total)[1] / 2).exp()
    # With factors A = F F^H and B = S S^H, the mean is S U F^H for the unitary polar factor U of S^-1 F. Newton's
    # iteration finds that without an eigendecomposition, for which the host would wait on a GPU.
    left, right = (torch.linalg.cholesky_ex(packed.unpack(matrices)).L for matrices in (second, first))
    polar = torch.linalg.solve_triangular(left, right, upper=False)
    for _ in range(POLAR_ITERATIONS):
        inverse = torch.linalg.inv_ex(polar).inverse.mH
        scale = (power(inverse).sum((-2, -1), keepdim=True) / power(polar).sum((-2, -1), keepdim=True)) ** 0.25
        polar = polar * (scale / 2) + inverse * (0.5 / scale)
    return packed.pack(left @ polar @ right.mH)
