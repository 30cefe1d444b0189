"""Sources that reach the channels through one gain or response each."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import torch
from torch import Tensor

from torchsep.kernels.planes import power
from torchsep.kernels.signal.neighbourhood import local_covariance
from torchsep.kernels.spatial import packed
from torchsep.kernels.spatial.wiener import Likelihood, covariance_filter, rank_one_images, spectrum_filter
from torchsep.models import checks
from torchsep.models.base import fit_context
from torchsep.models.checks import Array
from torchsep.models.spatial import panning
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.mixing import resample, unit_columns
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class RankOne(Spatial):
    """Each source reaches the channels through one gain or response: x = A s (Arberet 2012, eq. 2).

    Attributes:
        mixing: Real gains (..., channel, source, 1) or complex responses (..., channel, source, freq); unit columns.
    """

    mixing: Tensor

    @classmethod
    def of(cls, mixing: Array) -> Self:
        """From real gains (..., channel, source) or complex responses (..., channel, source, freq), at any scale."""
        return cls(unit_columns(as_columns(mixing)))

    @classmethod
    def fit(
        cls, spectrum: Array, sources: int = 2, *, noise: Array | None = None, init: "RankOne | None" = None
    ) -> Self:
        """The gains of a panned mixture, from the regions in which one source sounds alone above the `noise`.

        They come left to right, or in the order of `init`, from whose gains the search then starts.
        """
        checks.check_counts(sources=sources)
        with fit_context(0):
            spectrum, noise, _ = checks.unit_spectrum(checks.as_multichannel(spectrum), noise)
            votes = panning.votes_in(spectrum, (3, 3), noise)
            if init is None:
                return cls(panning.gains_from(votes, sources))
            if checks.check_init(init, RankOne).per_frequency:
                raise ConfigError("RankOne.fit finds real gains; for a room, fit a FullRank and take its vectors()")
            return cls(panning.gains_near(init.suiting(spectrum).mixing, votes))

    def sample(self, variances: Array, seed: int = 0) -> Tensor:
        deviations = checks.as_real(variances, "variances", "source, frame, freq").sqrt()
        checks.check_size("the mixing", self.mixing.shape[-2], deviations.shape[-3], "sources")
        sources = deviations * Fitting.seeded(seed).normal(*deviations.shape, like=deviations)
        return self.like(sources).mixing.transpose(-3, -2).unsqueeze(-2) * sources.unsqueeze(-3)

    def vectors(self) -> Tensor:
        return self.mixing

    def reordered(self, order: Tensor) -> Self:
        mixing = self.mixing.expand(*order.shape[:-1], -1, -1, -1)
        return type(self)(mixing.take_along_dim(order[..., None, :, None], -2))

    @property
    def per_frequency(self) -> bool:
        return self.mixing.is_complex()

    def covariances(self) -> Tensor:
        return packed.outer(self.mixing.transpose(-3, -2) + 0j, -2)

    def _clean_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int] | None) -> Likelihood:
        if neighbourhood is None:
            return spectrum_filter(spectrum, self.mixing)
        return covariance_filter(local_covariance(spectrum, neighbourhood, real=not self.per_frequency), self.mixing)

    def estimate(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        wiener = cache(lambda: spectrum_filter(spectrum, self.mixing))
        images = partial(rank_one_images, spectrum, self.mixing, prior)
        return Estimate(lambda: power(wiener().mean(prior)), lambda: wiener().variance(prior), lambda: prior, images)

    def with_noise(self, noise: Tensor) -> tuple[Self, Tensor]:
        *batch, channels, _, bins = self.mixing.shape
        identity = torch.eye(channels, dtype=self.mixing.dtype, device=self.mixing.device).unsqueeze(-1)
        mixing = torch.cat([self.mixing, identity.expand(*batch, -1, -1, bins)], -2)
        return type(self)(mixing), torch.stack([noise] * channels, -3)

    def dimensions(self, noise: Tensor | None) -> int:
        return min(self.mixing.shape[-3:-1]) if noise is None else self.mixing.shape[-3]

    def resampled(self, bins: int) -> Self:
        return type(self)(resample(self.mixing, bins))


def as_columns(mixing: Array) -> Tensor:
    """Gains or responses as (..., channel, source, freq or 1)."""
    matrix = checks.as_tensor(mixing, "mixing", "channel, source")
    return matrix if matrix.is_complex() and matrix.ndim > 2 else matrix.unsqueeze(-1)


def as_spatial(mixing: Spatial | Array | None, sources: int | None, spectrum: Tensor, noise: Tensor | None) -> Spatial:
    """The spatial model of a fit: the one given, or else the gains of this many sources."""
    if mixing is not None:
        return (mixing if isinstance(mixing, Spatial) else RankOne.of(mixing)).suiting(spectrum, sources)
    if sources is None:
        raise ConfigError("give the mixing, or the number of sources in a panned mixture as sources=")
    return RankOne.fit(spectrum, sources, noise=noise)
