"""What a mixture says of one source, given the variances of all the others.

With x = a s + r and r ~ N(0, C), the likelihood depends on s only through y = s + e, where

    y = a^H C^-1 x / a^H C^-1 a        var e = 1 / a^H C^-1 a

So a model of one source in noise (Arberet 2012, eq. 14) that is fitted to y is fitted to the mixture itself.
Covariances are (..., channel, channel, frame, freq) in float64, since they can span 140 dB.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.kernels.planes import cholesky, gram, hermitian, power, solve_lower, summed_power
from torchsep.kernels.spatial.wiener import LOADING
from torchsep.kernels.spectral.noisy import NoisyPower


def given_the_others(parts: Tensor, column: Tensor, others: Tensor) -> NoisyPower:
    """|y|^2 and var e, (..., frame, freq), for a source's `column` (..., channel, 1, freq or 1).

    `parts` (..., channel, part, frame, freq) is x, or with real mixing its real and imaginary part.
    """
    if others.shape[-3] == 2:
        return _given_the_others_in_stereo(parts, column, others)
    lower = cholesky(others, LOADING)
    whitened = solve_lower(lower, column.unsqueeze(-2))
    noise = power(whitened).sum((-4, -3)).reciprocal_()
    filtered = (whitened.conj() * solve_lower(lower, parts)).sum(-4) * noise.unsqueeze(-3)
    return NoisyPower(power(filtered).sum(-3), noise)


def _given_the_others_in_stereo(parts: Tensor, column: Tensor, others: Tensor) -> NoisyPower:
    """With u = adj(C) a, y is u^H x / u^H a and var e is det C / u^H a."""
    (left, _), (cross, right) = (row.unbind(-3) for row in others.unbind(-4))
    ridge = (left.real + right.real).mul_(LOADING).clamp_min_(torch.finfo(torch.float64).tiny ** 0.25)
    left, right, (a_left, a_right) = left.real + ridge, right.real + ridge, column.unbind(-3)
    u_left = (right * a_left).addcmul_(cross.conj(), a_right, value=-1).conj()
    u_right = (left * a_right).addcmul_(cross, a_left, value=-1).conj()
    scale = (u_left * a_left).addcmul_(u_right, a_right).real.reciprocal()
    filtered = (torch.addcmul(u_left * x[..., 0, :, :], u_right, x[..., 1, :, :]) for x in parts.unbind(-3))
    return NoisyPower(summed_power(filtered).mul_(scale).mul_(scale), left.mul_(right).sub_(power(cross)).mul_(scale))


def sweep(spectrum: Tensor, mixing: Tensor, variances: Tensor, update: Callable[[int, NoisyPower], Tensor]) -> Tensor:
    """New variances (..., source, frame, freq): `update` gives each source's in turn, under the newest of the others.

    The others' covariance is the sum of those before and those after, which takes time linear in the sources.
    Taking the source's own share off the total would too, but would cancel wherever that source is the loudest.
    """
    if mixing.is_complex():
        parts, mixing = spectrum.unsqueeze(-3).to(torch.complex128), mixing.to(torch.complex128)
    else:
        parts, mixing = torch.stack([spectrum.real, spectrum.imag], -3).double(), mixing.double()
    columns, updated = mixing.split(1, -2), []
    shares = map(gram, columns[:0:-1], variances.split(1, -3)[:0:-1])
    before = torch.zeros_like(gram(columns[0], variances[..., :1, :, :]))
    after = list(itertools.accumulate(shares, lambda total, share: share.add_(total), initial=before.clone()))
    for source, column in enumerate(columns):
        observed = given_the_others(parts, column, after.pop().add_(before))
        updated.append(update(source, NoisyPower(*(plane.to(variances.dtype) for plane in observed))))
        outer = (column * hermitian(column)).unsqueeze(-2)
        before.addcmul_(outer, updated[-1][..., None, None, :, :])
    return torch.stack(updated, -3)
