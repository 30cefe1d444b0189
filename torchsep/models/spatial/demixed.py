"""Sources whose spatial covariances one matrix in each bin diagonalises."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor

from torchsep.kernels.planes import power, summed_power, transform
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.spatial import demixing, packed
from torchsep.kernels.spatial.assignment import reorder
from torchsep.kernels.spatial.wiener import Gradient, Likelihood
from torchsep.models.checks import Array
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import FullRank, of_scatter


@dataclass(frozen=True, eq=False, repr=False)
class Demixed(Spatial):
    """Source n's covariance is Q^-1 diag(g_n) Q^-H, at trace 1. `auxiva`, `ilrma` and `fastmnmf` fit one.

    Attributes:
        demixer: (..., row, channel, freq), the square matrix Q.
        gains: (..., source, row, freq), how much of each source's variance is in each row of Q x.
    """

    demixer: Tensor
    gains: Tensor

    @classmethod
    def of(cls, demixer: Tensor, gains: Tensor) -> tuple[Self, Tensor]:
        # From gains at any scale. Also returns what turns their variances into the images', (..., source, 1, freq).
        traces = (gains * power(demixing.inverse(demixer)).sum(-3, keepdim=True)).sum(-2, keepdim=True)
        return cls(demixer, gains / traces), traces

    def sample(self, variances: Array, seed: int = 0) -> Tensor:
        return self._full_rank().sample(variances, seed)

    def vectors(self) -> Tensor:
        return self._full_rank().vectors()

    def reordered(self, order: Tensor) -> Self:
        return type(self)(self.demixer, reorder(self.gains, order))

    @property
    def per_frequency(self) -> bool:
        return True

    def covariances(self) -> Tensor:
        columns = packed.outer(demixing.by_bin(demixing.inverse(self.demixer)), -2)
        return (demixing.by_bin(self.gains) @ columns.mT).movedim(-3, -1)

    def estimate(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        mixer = cache(lambda: demixing.inverse(self.demixer))
        images = cache(lambda: demixing.row_images(spectrum, self.demixer, mixer(), self.gains, prior))

        def variance() -> Tensor:
            squares = self.gains.square() * power(mixer()).sum(-3, keepdim=True)
            resolved = transform(squares, demixing.row_variances(self.gains, prior).reciprocal())
            return prior * (1 - resolved * prior).clamp_min(0)

        return Estimate(lambda: summed_power(images().unbind(-3)), variance, lambda: prior, images)

    def _clean_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int] | None) -> Likelihood:
        _, powers, log_det = demixing.demix(spectrum, self.demixer)
        powers = powers if neighbourhood is None else local_mean(powers, neighbourhood)
        return _Likelihood(demixing.Rows(powers, self.gains), log_det.unsqueeze(-2))

    def with_noise(self, noise: Tensor) -> tuple[Spatial, Tensor]:
        # White noise is not diagonal in the rows.
        return self._full_rank().with_noise(noise)

    def resampled(self, bins: int) -> Self:
        # The rows of neighbouring bins have unrelated phases, so they cannot be blended.
        nearest = torch.linspace(0, self.gains.shape[-1] - 1, bins, device=self.gains.device).round().long()
        return type(self)(self.demixer.index_select(-1, nearest), self.gains.index_select(-1, nearest))

    def _full_rank(self) -> FullRank:
        return of_scatter(self.covariances())


@dataclass(frozen=True)
class _Likelihood:
    rows: demixing.Rows
    log_det: Tensor

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        numerator, denominator, value = self.rows.gradient(prior, score, weights)
        return Gradient(
            numerator,
            denominator,
            None if value is None else value + self.log_det * (1 if weights is None else weights),
        )
