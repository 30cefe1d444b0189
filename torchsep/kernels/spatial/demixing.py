"""Spatial covariances that one matrix in each bin diagonalises (Ito and Nakatani 2019; Sekiguchi et al. 2020).

Row m of the demixed spectrum Q x is N(0, Y_m), with Y_m = sum_n g_nm v_n. IVA and ILRMA are the case of one source to
a row. The observed covariance is x x^H + FLOOR I, which bounds Q in silence and on channels that copy others.

    spectrum x (..., M, frame, freq)    demixer Q (..., M, M, freq)    gains g (..., source, M, freq or 1)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import FLOOR, power, transform
from torchsep.kernels.spatial.wiener import Gradient, weighted
from torchsep.kernels.spectral.nmf import MIN_FACTOR, normalise, product

# A covariance's diagonal is raised by this many roundings, so that it can be factorised.
LOADING = 64
# Up to this many, whole planes are faster than a matrix product in each bin.
FEW_COLUMNS = 4


class Demixing(NamedTuple):
    demixer: Tensor
    power: Tensor  # (..., M, frame, freq), of the rows
    log_det: Tensor  # (..., freq), log |det Q|^2


class Rows(NamedTuple):
    """The rows' powers (..., M, frame, freq) as a `Likelihood`, without the term of the demixer."""

    power: Tensor
    gains: Tensor

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        variances = row_variances(self.gains, prior)
        ratios = self.power / variances
        log_likelihood = -(ratios + (math.pi * variances).log()).sum(-3) if score else None
        numerator, denominator = (transform(self.gains, part / variances) for part in (ratios, 1))
        return weighted(Gradient(numerator, denominator, log_likelihood), weights)


def row_variances(gains: Tensor, prior: Tensor) -> Tensor:
    """Y (..., M, frame, freq), from the sources' variances (..., source, frame, freq)."""
    return transform(gains.transpose(-3, -2), prior).clamp_min(FLOOR**2)


def apply(matrices: Tensor, spectrum: Tensor) -> Tensor:
    """Each bin's matrix (..., row, column, freq) times its points (..., column, frame, freq)."""
    if matrices.shape[-2] <= FEW_COLUMNS:
        return transform(matrices, spectrum)
    return (by_bin(matrices) @ by_bin(spectrum)).movedim(-3, -1)


def by_bin(values: Tensor) -> Tensor:
    return values.movedim(-1, -3).contiguous()


def inverse(matrices: Tensor) -> Tensor:
    """Of (..., M, M, freq), whose rows may differ in scale by more than float32 bears."""
    return torch.linalg.inv_ex(by_bin(matrices).to(torch.complex128)).inverse.to(matrices.dtype).movedim(-3, -1)


def demix(spectrum: Tensor, demixer: Tensor) -> Demixing:
    log_det = 2 * torch.linalg.slogdet(by_bin(demixer)).logabsdet
    return Demixing(demixer, _row_power(spectrum, demixer), log_det)


@fusable
def iterative_projection(
    spectrum: Tensor, state: Demixing, gains: Tensor, prior: Tensor, weights: Tensor | None = None
) -> Demixing:
    """Ono's update (2011) of each row in turn, under variances `prior` (..., source, frame, freq or 1).

    With V_m the mean of x x^H / Y_m, the row is w^H for w = (Q V_m)^-1 e_m, scaled to w^H V_m w = 1. It is worked out
    on the demixed rows, whose covariances are nearly diagonal where those of close microphones are nearly singular.
    """
    old = by_bin(state.demixer)
    rows, floor = old @ by_bin(spectrum), FLOOR * old @ old.mH
    shares = torch.ones_like(rows.real[..., :1, :]) if weights is None else by_bin(weights.unsqueeze(-3))
    precisions = shares / shares.sum(-1, keepdim=True) / by_bin(row_variances(gains, prior))
    identity = torch.eye(old.shape[-1], dtype=old.dtype, device=old.device)
    loading = 1 + LOADING * torch.finfo(old.dtype).eps * identity.real
    # The update so far, and its inverse.
    turn, back, log_det = [], identity.expand_as(old), state.log_det
    for index, precision in enumerate(precisions.split(1, -2)):
        covariance = ((rows * precision) @ rows.mH + precision.sum(-1, keepdim=True) * floor) * loading
        column = back[..., index : index + 1]
        solved = torch.linalg.solve_ex(covariance, column).result.mH
        growth = (solved @ column).real.clamp_min(torch.finfo(old.dtype).tiny)
        turn.append(solved * growth.rsqrt())
        back = back - column * (turn[-1] @ back - identity[index]) * growth.rsqrt()
        log_det = log_det + growth[..., 0, 0].log()
    demixer = (torch.cat(turn, -2) @ old).movedim(-3, -1).contiguous()
    return Demixing(demixer, _row_power(spectrum, demixer), log_det)


@fusable
def row_factor_step(
    rows: Rows, activations: Tensor, bases: Tensor, weights: Tensor | None, steady: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Majorisation-minimisation of the bases, then the activations (Sekiguchi et al. 2020).

    If `steady`, the last source's activations stay. Also returns the old factors' log-likelihood (..., freq).
    """
    numerator, denominator, score = rows.gradient(product(activations, bases), True, weights)
    bases = rescaled(bases, activations.mT @ numerator, activations.mT @ denominator)
    numerator, denominator, _ = rows.gradient(product(activations, bases), False, weights)
    updated = rescaled(activations, numerator @ bases.mT, denominator @ bases.mT)
    if steady:
        updated[..., -1, :, :] = activations[..., -1, :, :]
    assert score is not None
    return *normalise(updated, bases), score.sum(-2)


@fusable
def gain_slopes(rows: Rows, prior: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The derivative of the log-likelihood in g is their difference; each is (..., source, M, freq)."""
    precisions = row_variances(rows.gains, prior).reciprocal()
    shares = by_bin(prior if weights is None else prior * weights.unsqueeze(-3))
    numerator, denominator = (shares @ by_bin(part).mT for part in (rows.power * precisions * precisions, precisions))
    return numerator.movedim(-3, -1), denominator.movedim(-3, -1)


def rescaled(factor: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    return (factor * (numerator / denominator.clamp_min(torch.finfo(denominator.dtype).tiny)).sqrt()).clamp_min(
        MIN_FACTOR
    )


@fusable
def row_images(spectrum: Tensor, demixer: Tensor, mixer: Tensor, gains: Tensor, prior: Tensor) -> Tensor:
    """The Wiener filter Q^-1 diag(g_n v_n / Y) Q x, as (..., source, M, frame, freq). The `mixer` is Q^-1."""
    whitened = apply(demixer, spectrum) / row_variances(gains, prior)
    pairs = zip(gains.unbind(-3), prior.split(1, -3), strict=True)
    return torch.stack(
        [apply(mixer * source_gains.unsqueeze(-3), whitened * variance) for source_gains, variance in pairs], -4
    )


def _row_power(spectrum: Tensor, demixer: Tensor) -> Tensor:
    return (power(apply(demixer, spectrum)) + FLOOR * power(demixer).sum(-2, keepdim=True)).contiguous()
