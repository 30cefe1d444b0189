"""Sources with a spatial covariance at every frequency, which allows for reverberation."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, cholesky, summed_power, transform
from torchsep.kernels.signal.neighbourhood import local_covariance
from torchsep.kernels.spatial import full_rank, packed
from torchsep.kernels.spatial.wiener import Likelihood, WithNoise, covariance_parts
from torchsep.models import checks
from torchsep.models.base import fit_context
from torchsep.models.checks import Array
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.mixing import neighbours
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class FullRank(Spatial):
    """Source n's image is N(0, v_n R_n), with R_n of trace 1 (Duong, Vincent and Gribonval 2010).

    Attributes:
        shapes: (..., source, channel^2, freq), each R as real numbers. `matrices` unpacks them.
    """

    shapes: Tensor

    @classmethod
    def of(cls, matrices: Array) -> Self:
        """From Hermitian, positive semi-definite matrices (..., source, freq, channel, channel) at any scale."""
        shapes = as_packed(matrices)
        trace, centre = packed.trace(shapes), packed.identity(shapes) / packed.order(shapes)
        shapes = torch.where(trace > 0, shapes / torch.where(trace > 0, trace, 1), centre)
        # Rounding must not leave a singular matrix indefinite.
        return cls(shapes.lerp(centre, 16 * torch.finfo(shapes.dtype).eps).mT.contiguous())

    @classmethod
    def fit(
        cls,
        spectrum: Array,
        variances: Array,
        *,
        noise: Array | None = None,
        iterations: int = 10,
        init: Spatial | None = None,
    ) -> Self:
        """The covariances that best explain a mixture, given its sources' variances up to a level in each bin.

        It starts from `init`, or from the mixture under the variances' masks. `MNMF.fit` learns both together.
        """
        checks.check_counts(iterations=iterations)
        with fit_context(0) as run:
            variances, spectrum = checks.as_variances(variances, checks.as_multichannel(spectrum))
            spectrum, noise, level = checks.unit_spectrum(spectrum, noise)
            prior, observation = (variances / level).clamp_min(FLOOR), full_rank.observe(spectrum.unsqueeze(-4))
            if init is None:
                start = of_images((prior / prior.sum(-3, keepdim=True)).unsqueeze(-3) * spectrum.unsqueeze(-4))
            else:
                start = as_full_rank(checks.check_init(init, Spatial), spectrum, prior.shape[-3])

            def step(state: tuple[Tensor, Tensor]) -> tuple[tuple[Tensor, Tensor], Tensor]:
                shapes, prior = state
                likelihood = observed_likelihood(observation, shapes, noise)
                score = likelihood.gradient(prior, True).log_likelihood
                assert score is not None
                shapes, scale = full_rank.update_shapes(shapes, *shape_statistics(likelihood, prior))
                return (shapes, (prior * scale).clamp_min(FLOOR)), score.mean((-2, -1))

            (shapes, _), history = run.iterate(step, (start.shapes, prior), iterations)
            return cls(shapes, history=history - spectrum.shape[-3] * level[..., 0, 0].log())

    @property
    def matrices(self) -> Tensor:
        """Complex, (..., source, freq, channel, channel)."""
        return packed.unpack(self.shapes.mT)

    def sample(self, variances: Array, seed: int = 0) -> Tensor:
        deviations = checks.as_real(variances, "variances", "source, frame, freq").sqrt().unsqueeze(-3)
        checks.check_size("the model", self.shapes.shape[-3], deviations.shape[-4], "sources")
        shape = (*deviations.shape[:-3], packed.order(self.shapes, -2), *deviations.shape[-2:])
        white = Fitting.seeded(seed).normal(*shape, like=deviations) * deviations
        return transform(square_roots(self.like(white).shapes), white)

    def vectors(self) -> Tensor:
        return packed.principal(self.shapes.mT).movedim(-1, -3).contiguous()

    def reordered(self, order: Tensor) -> Self:
        return type(self)(self.shapes.expand(*order.shape[:-1], -1, -1, -1).take_along_dim(order[..., None, None], -3))

    @property
    def per_frequency(self) -> bool:
        return True

    def covariances(self) -> Tensor:
        return self.shapes

    def _clean_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int] | None) -> Likelihood:
        parts = spectrum.unsqueeze(-4)
        if neighbourhood is not None:
            parts = covariance_parts(local_covariance(spectrum, neighbourhood, real=False))
        return full_rank.FullRankFilter(full_rank.observe(parts), self.shapes)

    def estimate(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        images = cache(lambda: full_rank.refined_mean(spectrum, self.shapes, prior, 0))
        return Estimate(
            lambda: summed_power(images().unbind(-3)),
            lambda: full_rank.posterior_variance(self.shapes, prior),
            lambda: prior,
            images,
        )

    def with_noise(self, noise: Tensor) -> tuple[Self, Tensor]:
        channels = packed.order(self.shapes, -2)
        white = (packed.identity(self.shapes, -2) / channels).expand_as(self.shapes[..., :1, :, :])
        return type(self)(torch.cat([self.shapes, white], -3)), channels * noise.unsqueeze(-3)

    def resampled(self, bins: int) -> Self:
        return type(self)(torch.lerp(*neighbours(self.shapes, bins)))

    def _widened(self, spectrum: Tensor) -> Tensor:
        return spectrum.to(torch.complex128)


def as_packed(matrices: Array) -> Tensor:
    """The Hermitian parts of (..., source, freq, channel, channel), as (..., source, freq, channel^2)."""
    matrices = checks.as_tensor(matrices, "covariances", "source, freq, channel, channel")
    if matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"covariances must end in (channel, channel), not {tuple(matrices.shape)}")
    return packed.pack((matrices + matrices.mH + 0j) / 2)


def as_full_rank(model: Spatial, spectrum: Tensor, sources: int | None) -> FullRank:
    """Any spatial model as the start of a fit to this spectrum."""
    shapes = model.suiting(spectrum, sources).covariances()
    return of_scatter(shapes.expand(*spectrum.shape[:-3], -1, -1, spectrum.shape[-1]))


def square_roots(shapes: Tensor) -> Tensor:
    """Factors (..., channel, channel, freq) of packed matrices (..., channel^2, freq)."""
    return cholesky(packed.unpack(shapes, -2).unsqueeze(-2), 0).squeeze(-2)


def of_images(spectra: Tensor) -> FullRank:
    return of_scatter(full_rank.scatter(spectra))


def of_scatter(products: Tensor) -> FullRank:
    """From packed positive semi-definite matrices (..., source, M^2, freq) at any scale."""
    return FullRank(packed.conditioned(products.mT, full_rank.LOADING).mT.contiguous())


def observed_likelihood(observation: full_rank.Observation, shapes: Tensor, noise: Tensor | None) -> Likelihood:
    """The likelihood of an observation that stays while the shapes change."""
    if noise is None:
        return full_rank.FullRankFilter(observation, shapes)
    model, variances = FullRank(shapes).with_noise(noise)
    return WithNoise(full_rank.FullRankFilter(observation, model.shapes), variances.clamp_min(FLOOR))


def shape_statistics(likelihood: Likelihood, prior: Tensor, weights: Tensor | None = None) -> list[Tensor]:
    """The `statistics` of an `observed_likelihood`, without those of any noise."""
    sources = prior.shape[-3]
    if isinstance(likelihood, WithNoise):
        prior, likelihood = likelihood.extended(prior), likelihood.likelihood
    assert isinstance(likelihood, full_rank.FullRankFilter)
    return [part[..., :sources, :, :] for part in likelihood.statistics(prior, weights)]
