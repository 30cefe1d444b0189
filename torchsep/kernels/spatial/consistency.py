"""Wiener filtering under several STFTs at once.

An STFT is redundant, so filtering each point alone gives coefficients that no signal has. Here the unknowns are
the waveforms: among all sources s that add up to the mixture, find those that minimise

    sum over STFTs r, sources n, frames and bins of |STFT_r(s_n)|^2 / v_rn

A source that one window length describes sharply is held tightly by that window's term, whichever window suits
the other sources. The system is solved by conjugate gradients, with the pointwise filters as preconditioner.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchsep.kernels.planes import add_up, cholesky, gram, inverse_rows, multiply

# The preconditioner need not be exact, but it must stay positive definite in float32.
LOADING = 1e-5


class Transform(Protocol):
    """An STFT, between (..., sample) and (..., frame, freq)."""

    def analyse(self, signal: Tensor) -> Tensor: ...

    def adjoint(self, spectrum: Tensor, samples: int) -> Tensor: ...


def consistent_sources(
    sources: Tensor,
    mixing: Tensor,
    models: Sequence[tuple[Transform, Tensor]],
    iterations: int,
    tick: Callable[[], None] = lambda: None,
) -> Tensor:
    """Improve sources (..., source, sample) without changing their mixture.

    `mixing` is real, (..., channel, source, 1), with more sources than channels. Each model is an STFT with the
    variances (..., source, frame, freq) on its grid.
    """
    channels, samples = mixing.shape[-3], sources.shape[-1]
    # The rows span the changes to the sources that the mixing cancels.
    hidden = torch.linalg.svd(mixing[..., 0]).Vh[..., channels:, :]
    stfts = [stft for stft, _ in models]
    precisions = [gram(hidden.unsqueeze(-1), prior.reciprocal()) for _, prior in models]
    covariances = [_inverse(precision) for precision in precisions]

    def apply(matrices: Sequence[Tensor], signal: Tensor) -> Tensor:
        pairs = zip(stfts, matrices, strict=True)
        return add_up([stft.adjoint(multiply(matrix, stft.analyse(signal)), samples) for stft, matrix in pairs])

    residual = -hidden @ add_up([stft.adjoint(stft.analyse(sources) / prior, samples) for stft, prior in models])
    change, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    previous = torch.ones_like(residual[..., :1, :1])
    for _ in range(iterations):
        preconditioned = apply(covariances, residual)
        size = _inner(residual, preconditioned)
        direction = preconditioned + _ratio(size, previous) * direction
        response = apply(precisions, direction)
        step = _ratio(size, _inner(direction, response))
        change, residual, previous = change + step * direction, residual - step * response, size
        tick()
    return sources + hidden.mT @ change


def _inverse(matrices: Tensor) -> Tensor:
    rows = inverse_rows(cholesky(matrices, LOADING))
    return add_up([row.unsqueeze(-3) * row.unsqueeze(-4) for row in rows])


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0)
