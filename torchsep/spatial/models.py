"""Models of where sources are. Every spectral layer works under each."""

from dataclasses import dataclass
from functools import cache
from typing import NoReturn, Protocol

import torch
from torch import Tensor

from torchsep.kernels import full_rank, packed
from torchsep.kernels.neighbourhood import local_covariance
from torchsep.kernels.planes import FLOOR, power, summed_power, transform
from torchsep.kernels.wiener import Likelihood, covariance_filter, covariance_parts, spectrum_filter
from torchsep.spatial.estimate import Estimate
from torchsep.spatial.mixing import neighbours, resample


class Spatial(Protocol):
    """`spectrum` is a mixture's STFT (..., channel, frame, freq) and `prior` is (..., source, frame, freq)."""

    @property
    def per_frequency(self) -> bool: ...

    def likelihood(self, spectrum: Tensor) -> Likelihood: ...

    def local_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int]) -> Likelihood: ...

    def posterior(self, spectrum: Tensor, prior: Tensor) -> Estimate: ...

    def resampled(self, bins: int) -> "Spatial": ...

    def reordered(self, order: Tensor) -> "Spatial":
        """With source order[..., n] in place n."""

    def vectors(self) -> Tensor:
        """Unit mixing columns, (..., channel, source, freq or 1)."""

    def covariances(self) -> Tensor:
        """Packed matrices at trace 1, (..., source, M^2, freq or 1)."""


@dataclass(frozen=True)
class RankOne:
    """Each source reaches the channels through one gain or response: x = A s (Arberet 2012, eq. 2)."""

    mixing: Tensor  # (..., channel, source, freq or 1), unit columns

    @property
    def per_frequency(self) -> bool:
        return self.mixing.is_complex()

    def likelihood(self, spectrum: Tensor) -> Likelihood:
        return spectrum_filter(spectrum, self.mixing)

    def local_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int]) -> Likelihood:
        return covariance_filter(local_covariance(spectrum, neighbourhood, real=not self.per_frequency), self.mixing)

    def posterior(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        wiener = cache(lambda: spectrum_filter(spectrum, self.mixing))
        mean = cache(lambda: wiener().mean(prior))
        return Estimate(
            lambda: power(mean()),
            lambda: wiener().variance(prior),
            lambda: prior,
            lambda: self.images(spectrum, mean(), prior / prior.sum(-3, keepdim=True)),
        )

    def images(self, spectrum: Tensor, sources: Tensor, shares: Tensor) -> Tensor:
        """The images of sources (..., source, frame, freq), with their `shares` of what they leave unexplained."""
        unexplained = (spectrum - transform(self.mixing, sources)).unsqueeze(-4)
        images = self.mixing.transpose(-3, -2).unsqueeze(-2).to(sources.dtype) * sources.unsqueeze(-3)
        return images.addcmul_(shares.unsqueeze(-3).to(sources.dtype), unexplained)

    def resampled(self, bins: int) -> "RankOne":
        return RankOne(resample(self.mixing, bins))

    def reordered(self, order: Tensor) -> "RankOne":
        return RankOne(self.mixing.expand(*order.shape[:-1], -1, -1, -1).take_along_dim(order[..., None, :, None], -2))

    def vectors(self) -> Tensor:
        return self.mixing

    def covariances(self) -> Tensor:
        return packed.outer(self.mixing.transpose(-3, -2) + 0j, -2)


@dataclass(frozen=True)
class FullRank:
    """Each source's image has a spatial covariance at every frequency, which allows for reverberation."""

    shapes: Tensor  # (..., source, M^2, freq), packed, at trace 1

    @staticmethod
    def of_images(spectra: Tensor) -> "FullRank":
        return FullRank.of_scatter(FullRank.scatter(spectra))

    @staticmethod
    def scatter(spectra: Tensor) -> Tensor:
        """The summed outer products of images (..., source, channel, frame, freq), with loud frames held back."""
        weights = (summed_power(spectra.flatten(-4, -3).unbind(-3)) + FLOOR).unsqueeze(-3) ** -0.375
        return torch.stack([packed.outer(image * weights, -3).sum(-2) for image in spectra.unbind(-4)], -3)

    @staticmethod
    def of_scatter(scatter: Tensor) -> "FullRank":
        """From packed positive semi-definite matrices (..., source, M^2, freq) at any scale."""
        return FullRank(packed.conditioned(scatter.mT, full_rank.LOADING).mT.contiguous())

    @property
    def per_frequency(self) -> bool:
        return True

    def likelihood(self, spectrum: Tensor) -> Likelihood:
        return full_rank.FullRankFilter(full_rank.observe(spectrum.unsqueeze(-4)), self.shapes)

    def local_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int]) -> Likelihood:
        parts = covariance_parts(local_covariance(spectrum, neighbourhood, real=False))
        return full_rank.FullRankFilter(full_rank.observe(parts), self.shapes)

    def posterior(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        images = cache(lambda: full_rank.posterior_mean(spectrum, self.shapes, prior))
        return Estimate(
            lambda: summed_power(images().unbind(-3)),
            lambda: full_rank.posterior_variance(self.shapes, prior),
            lambda: prior,
            images,
        )

    def resampled(self, bins: int) -> "FullRank":
        return FullRank(torch.lerp(*neighbours(self.shapes, bins)))

    def reordered(self, order: Tensor) -> "FullRank":
        return FullRank(self.shapes.expand(*order.shape[:-1], -1, -1, -1).take_along_dim(order[..., None, None], -3))

    def vectors(self) -> Tensor:
        return packed.principal(self.shapes.mT).movedim(-1, -3).contiguous()

    def covariances(self) -> Tensor:
        return self.shapes


@dataclass(frozen=True)
class Anywhere:
    """Nothing is known of where the sources are, so each has the same mask in every channel."""

    @property
    def per_frequency(self) -> bool:
        return False

    def posterior(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        def masks() -> Tensor:
            return prior / prior.sum(-3, keepdim=True)

        return Estimate(
            lambda: masks().square_().mul_(summed_power(spectrum.unbind(-3)).unsqueeze(-3)),
            lambda: masks().neg_().add_(1).mul_(prior),
            lambda: prior,
            lambda: masks().unsqueeze(-3) * spectrum.unsqueeze(-4),
        )

    def resampled(self, bins: int) -> "Anywhere":
        return self

    def _unknown(self, *_: object) -> NoReturn:
        raise AssertionError("a plan lets no spatial layer run before the positions are known")

    likelihood = local_likelihood = reordered = vectors = covariances = _unknown
