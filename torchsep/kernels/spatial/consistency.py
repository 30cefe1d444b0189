"""Wiener filtering under several STFTs at once.

An STFT is redundant, so filtering each point alone gives coefficients that no signal has. Here the unknowns are
the waveforms: among all sources s that add up to the mixture, find those that minimise

    sum over STFTs r, sources n, frames and bins of |STFT_r(s_n)|^2 / v_rn

A source that one window length describes sharply is held tightly by that window's term, whichever window suits
the other sources. The system is solved by conjugate gradients, with the pointwise filters as preconditioner.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import add_up, cholesky, gram, inverse_rows
from torchsep.kernels.signal.stft import Stft

# The preconditioner need not be exact, but it must stay positive definite in float32.
LOADING = 1e-5


def consistent_sources(
    sources: Tensor,
    mixing: Tensor,
    models: Sequence[tuple[Stft, Tensor]],
    iterations: int,
    tick: Callable[[], None] = lambda: None,
) -> Tensor:
    """Improve sources (..., source, sample) without changing their mixture.

    `mixing` is real, (..., channel, source, 1), with more sources than channels. Each model is an STFT with the
    variances (..., source, frame, freq) on its grid.
    """
    channels = mixing.shape[-3]
    # The rows span the changes to the sources that the mixing cancels.
    hidden = torch.linalg.svd(mixing[..., 0]).Vh[..., channels:, :]

    def prepare(model: tuple[Stft, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        stft, weights = model[0], model[1].reciprocal()
        precision = gram(hidden.unsqueeze(-1), weights)
        return precision, _inverse(precision), stft.filter(sources.unsqueeze(-2), weights[..., None, None, :, :])

    precisions, covariances, slopes = zip(*spread(prepare, models), strict=True)

    def apply(matrices: Sequence[Tensor], signal: Tensor) -> Tensor:
        return add_up(spread(lambda index: models[index][0].filter(signal, matrices[index]), range(len(models))))

    residual = -hidden @ add_up(slopes).squeeze(-2)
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
