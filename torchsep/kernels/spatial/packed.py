"""Hermitian M x M matrices as M^2 real numbers: the diagonal, then the real and imaginary parts above it.

The parts off the diagonal are scaled by sqrt 2, so the dot product of two packed matrices is the trace of their
product. Quadratic forms x^H B x and weighted sums of outer products then become real matrix products.
"""

import itertools
import math

import torch
from torch import Tensor

from torchsep.kernels.constants import constant, uploaded
from torchsep.kernels.planes import add_up, dot

ROOT_2 = math.sqrt(2)


def order(packed: Tensor, axis: int = -1) -> int:
    """M"""
    return math.isqrt(packed.shape[axis])


def trace(packed: Tensor, axis: int = -1) -> Tensor:
    if not packed.is_cpu:
        return packed.narrow(axis, 0, order(packed, axis)).sum(axis, keepdim=True)
    # On a CPU, adding slices is several times as fast as a reduction over so short an axis.
    return add_up(packed.split(1, axis)[: order(packed, axis)])


def identity(like: Tensor, axis: int = -1) -> Tensor:
    """The packed identity, shaped to broadcast against `like`."""
    return _identity(order(like, axis), like).view(-1, *[1] * (-axis - 1))


@constant
def _identity(size: int, like: Tensor) -> Tensor:
    return (torch.arange(size * size, device=like.device) < size).to(like.dtype)


@constant
def _centre(size: int, like: Tensor) -> Tensor:
    return _identity(size, like) / size


@constant
def _unpacking(size: int, like: Tensor) -> Tensor:
    """(M^2, 2 M^2): the real and imaginary parts of the matrix that each packed number stands for."""
    units = _unpack_by_entries(torch.eye(size * size, dtype=torch.float64), -1)
    return uploaded(torch.view_as_real(units).flatten(1), like)


def outer(vectors: Tensor, axis: int) -> Tensor:
    """x x^H for complex vectors along `axis`, packed along the same axis."""
    if not vectors.is_cpu:  # three launches, where the loops below take three for each entry
        rows = vectors.movedim(axis, -1)
        return pack(rows.unsqueeze(-1) * rows.conj().unsqueeze(-2)).movedim(-1, axis).contiguous()
    re, im = vectors.real.contiguous().unbind(axis), vectors.imag.contiguous().unbind(axis)
    pairs = list(itertools.combinations(range(len(re)), 2))
    diagonal = [torch.addcmul(re[i].square(), im[i], im[i]) for i in range(len(re))]
    real = [torch.addcmul(re[i] * re[j], im[i], im[j]).mul_(ROOT_2) for i, j in pairs]
    imaginary = [torch.addcmul(im[i] * re[j], re[i], im[j], value=-1).mul_(ROOT_2) for i, j in pairs]
    return torch.stack(diagonal + real + imaginary, axis)


def pack(matrices: Tensor) -> Tensor:
    """Hermitian (..., M, M) to (..., M^2)."""
    if not matrices.is_cpu:
        parts = torch.view_as_real(matrices.resolve_conj())
        return parts.flatten(-3) @ _unpacking(matrices.shape[-1], parts).mT
    rows, columns = torch.triu_indices(matrices.shape[-1], matrices.shape[-1], 1, device=matrices.device)
    above = ROOT_2 * matrices[..., rows, columns]
    return torch.cat([matrices.diagonal(dim1=-2, dim2=-1).real, above.real, above.imag], -1)


def above_diagonal(packed: Tensor, axis: int = -1) -> Tensor:
    """The complex entries above the diagonal, row by row along `axis`."""
    size = order(packed, axis)
    return torch.complex(*(packed.narrow(axis, size, size * size - size) / ROOT_2).chunk(2, axis))


def unpack(packed: Tensor, axis: int = -1) -> Tensor:
    """The complex matrices, with their two axes where `axis` was."""
    if packed.is_cpu:
        return _unpack_by_entries(packed, axis)
    size = order(packed, axis)
    parts = (packed.movedim(axis, -1) @ _unpacking(size, packed)).unflatten(-1, (size, size, 2))
    return torch.view_as_complex(parts).movedim((-2, -1), (axis - 1, axis))


def _unpack_by_entries(packed: Tensor, axis: int) -> Tensor:
    size, above = order(packed, axis), above_diagonal(packed, axis)
    entries = {(i, i): packed.select(axis, i).to(above.dtype) for i in range(size)}
    for (i, j), entry in zip(itertools.combinations(range(size), 2), above.unbind(axis), strict=True):
        entries[i, j], entries[j, i] = entry, entry.conj()
    return torch.stack([entries[index] for index in sorted(entries)], axis).unflatten(axis, (size, size))


def invert(packed: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (..., M^2) and log-determinants (..., 1) of positive definite matrices."""
    if order(packed) == 2:
        a, b, re, im = packed.split(1, -1)
        det = a * b - (re.square() + im.square()) / 2
        return adjugate(packed) / det, det.log()
    lower = torch.linalg.cholesky_ex(unpack(packed)).L
    eye = torch.eye(order(packed), dtype=lower.dtype, device=lower.device)
    whitener = torch.linalg.solve_triangular(lower, eye, upper=False)
    return pack(whitener.mH @ whitener), 2 * lower.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)


def conditioned(packed: Tensor, loading: float) -> Tensor:
    """Positive semi-definite matrices at trace 1 with no eigenvalue under `loading` / M. Zero gives the identity.

    Two by two matrices are changed only if they must be, which keeps a constrained M-step exact.
    """
    total, centre = trace(packed), _centre(order(packed), packed)
    live = total > torch.finfo(packed.dtype).tiny ** 0.5
    if order(packed) != 2:
        return torch.where(live, (1 - loading) * packed / total + loading * centre, centre)
    a, b, re, im = packed.split(1, -1)
    spread = ((a - b).square() + 2 * (re.square() + im.square())).sqrt()  # the difference of the eigenvalues
    scale = torch.where(live, torch.maximum(total, spread / (1 - loading)).reciprocal(), 0)
    return torch.addcmul((1 - scale * total) * centre, packed, scale)


def adjugate(packed: Tensor, axis: int = -1) -> Tensor:
    """det(B) B^-1 of two by two matrices."""
    a, b, re, im = packed.unbind(axis)
    return torch.stack([b, a, -re, -im], axis)


def sandwich(outside: Tensor, inside: Tensor, axis: int = -1) -> Tensor:
    """A B A. For two by two matrices that is tr(A B) A - det(A) adj(B), and `axis` may be any."""
    if order(outside, axis) != 2:
        return pack(unpack(outside) @ unpack(inside) @ unpack(outside))
    a, b, re, im = outside.split(1, axis)
    det = (a * b).addcmul_(re, re, value=-0.5).addcmul_(im, im, value=-0.5)
    product = dot(outside, inside, axis).unsqueeze(axis)
    return (outside * product).addcmul_(adjugate(inside, axis), det, value=-1)


def principal(packed: Tensor) -> Tensor:
    """The unit eigenvectors (..., M) of the largest eigenvalues, by repeated squaring."""
    matrices = unpack(packed)
    for _ in range(8):
        matrices = matrices / matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
        matrices = matrices @ matrices
    strongest = matrices.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    return torch.nn.functional.normalize(matrices.take_along_dim(strongest[..., None, None], -1).squeeze(-1), dim=-1)
