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

from torchsep.kernels.planes import cholesky, gram, power, solve_lower
from torchsep.kernels.spatial.wiener import LOADING
from torchsep.kernels.spectral.noisy import NoisyPower


def given_the_others(parts: Tensor, column: Tensor, others: Tensor) -> NoisyPower:
    """|y|^2 and var e, (..., frame, freq), for a source's `column` (..., channel, 1, freq or 1).

    `parts` (..., channel, part, frame, freq) is x, or with real mixing its real and imaginary part.
    """
    lower = cholesky(others, LOADING)
    whitened = solve_lower(lower, column.unsqueeze(-2))
    noise = power(whitened).sum((-4, -3)).reciprocal_()
    filtered = (whitened.conj() * solve_lower(lower, parts)).sum(-4) * noise.unsqueeze(-3)
    return NoisyPower(power(filtered).sum(-3), noise)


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
    after = list(itertools.accumulate(shares, initial=before))
    for source, column in enumerate(columns):
        observed = given_the_others(parts, column, before + after.pop())
        updated.append(update(source, NoisyPower(*(plane.to(variances.dtype) for plane in observed))))
        before = before + gram(column, updated[-1].unsqueeze(-3))
    return torch.stack(updated, -3)
