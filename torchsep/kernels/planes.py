"""Small linear algebra at every time-frequency point.

Vectors are (..., row, frame, freq) and matrices (..., row, column, frame, freq). The loops run over the few
rows and each step covers a whole plane, which is far faster than a batch of tiny LAPACK calls.
"""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

# The least variance of any model, 90 dB under data that has been scaled to a mean power of 1.
FLOOR = 1e-9
# Stretches this far under the mean power are silence, and do not count towards a level.
SILENCE = 1e-6


def reuse(buffer: Tensor) -> Tensor | None:
    """For `out=`: a tensor that is no longer needed, unless autograd may still need it."""
    return None if torch.is_grad_enabled() else buffer


def power(values: Tensor) -> Tensor:
    """|values|^2, without the square root that `abs` takes."""
    if values.is_complex():
        return values.real.square().addcmul_(values.imag, values.imag)
    return values.square()


def summed_power(terms: Iterable[Tensor]) -> Tensor:
    """The sum of |term|^2, in one buffer."""
    first, *others = (part for term in terms for part in ((term.real, term.imag) if term.is_complex() else (term,)))
    if len(others) > 3 and not first.is_cpu:  # three launches for any number of terms
        return torch.stack([first, *others]).square().sum(0)
    total = first.square()
    for part in others:
        total.addcmul_(part, part)
    return total


def sounding(power: Tensor) -> Tensor:
    """Which frames (..., frame) of (..., frame, freq) are not silence."""
    return above_silence(frame_levels(power))


def frame_levels(power: Tensor) -> Tensor:
    """(..., frame) of (..., frame, freq). An offset, in the lowest bins, is no sound."""
    return power[..., 2:].mean(-1)


def above_silence(levels: Tensor) -> Tensor:
    return levels > SILENCE * levels.mean(-1, keepdim=True)


def frame_weights(live: Tensor, like: Tensor) -> Tensor:
    """The column (..., frame, 1) whose product with values is their mean over the `live` frames (..., 1, frame)."""
    weights = live.to(like.dtype) + FLOOR
    return (weights / weights.sum(-1, keepdim=True)).mT


def add_up(terms: Iterable[Tensor]) -> Tensor:
    """The sum of one or more tensors, without the extra pass that `sum` spends on its starting zero."""
    return functools.reduce(torch.add, terms)


def dot(first: Tensor, second: Tensor, axis: int = -3) -> Tensor:
    """The sum over rows of a product of vectors. A CPU never stores the product."""
    if not first.is_cpu:
        return (first * second).sum(axis)
    pairs = zip(first.unbind(axis), second.unbind(axis), strict=True)
    total = torch.mul(*next(pairs))
    for pair in pairs:
        total.addcmul_(*pair)
    return total


def multiply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each point's matrix times its vector."""
    product = matrices[..., 0, :, :] * vectors[..., :1, :, :]
    for column in range(1, vectors.shape[-3]):
        product.addcmul_(matrices[..., column, :, :], vectors[..., column : column + 1, :, :])
    return product


def transform(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply vectors by a matrix (..., row, column, freq or 1) that is fixed in time."""
    if matrix.shape[-1] > 1:
        return multiply(matrix.unsqueeze(-2), vectors)
    if vectors.is_complex() and not matrix.is_complex():
        pairs = torch.view_as_real(vectors.resolve_conj()).flatten(-2)
        return torch.view_as_complex(transform(matrix, pairs).unflatten(-1, (-1, 2)))
    return (matrix[..., 0] @ vectors.flatten(-2)).unflatten(-1, vectors.shape[-2:])


def hermitian(matrix: Tensor) -> Tensor:
    """The conjugate transpose of (..., row, column, freq)."""
    return matrix.transpose(-3, -2).conj().resolve_conj()


def gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """matrix diag(weights) matrix^H, for (..., row, column, freq or 1) and real (..., column, frame, freq)."""
    outer = (matrix.unsqueeze(-3) * matrix.conj().unsqueeze(-4)).flatten(-4, -3)
    return transform(outer, weights.to(outer.dtype)).unflatten(-3, (matrix.shape[-3], -1))


def cholesky(matrices: Tensor, loading: float) -> Tensor:
    """The lower factor of positive semi-definite matrices, with `loading` times the trace added to the diagonal."""
    size = matrices.shape[-3]
    trace = matrices.diagonal(dim1=-4, dim2=-3).real.sum(-1)
    ridge = (loading * trace).clamp_min(torch.finfo(trace.dtype).tiny ** 0.5)
    lower, below = torch.zeros_like(matrices), list[Tensor]()
    for j in range(size):
        column = matrices[..., j:, j, :, :]
        for k, earlier in enumerate(below):
            rest = earlier[..., j - k - 1 :, :, :]
            column = column - rest * rest[..., :1, :, :].conj()
        pivot = (column[..., 0, :, :].real.clamp_min(0) + ridge).sqrt()
        below.append(column[..., 1:, :, :] / pivot.unsqueeze(-3))
        lower[..., j + 1 :, j, :, :] = below[-1]
        lower[..., j, j, :, :] = pivot
    return lower


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """lower^-1 right, for a Cholesky factor and (..., row, column, frame, freq)."""
    rows: list[Tensor] = []
    for i in range(lower.shape[-3]):
        row = right[..., i, :, :, :]
        for k, solved in enumerate(rows):
            row = row - lower[..., i, k : k + 1, :, :] * solved
        rows.append(row / lower[..., i, i : i + 1, :, :].real)
    return torch.stack(rows, -4)


def inverse_rows(lower: Tensor) -> tuple[Tensor, ...]:
    """The rows of a Cholesky factor's inverse. The outer products of their conjugates sum to the matrix's inverse."""
    identity = torch.eye(lower.shape[-3], dtype=lower.dtype, device=lower.device)[..., None, None]
    return solve_lower(lower, identity).unbind(-4)


def running_sum(values: Tensor) -> Tensor:
    """The cumulative sum along the last axis of values that are not negative, the same in every run.

    A GPU adds floats in whatever order its threads come. So there the values are counted in small whole units.
    """
    if values.is_cpu:
        return values.cumsum(-1)
    unit = values.sum(-1, keepdim=True).clamp_min(FLOOR**2) / 2**50
    return (values / unit).long().cumsum(-1) * unit
