"""What every spatial model offers. Every spectral model works under each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Self

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.spatial import packed
from torchsep.kernels.spatial.wiener import Likelihood, WithNoise
from torchsep.models import checks
from torchsep.models.base import Fitted
from torchsep.models.checks import Array
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import InputError


class Posterior(NamedTuple):
    """Each source's image given the mixture.

    Attributes:
        mean: (..., source, channel, frame, freq).
        variance: (..., source, frame, freq), of its error, summed over channels.
    """

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Spatial(Fitted, ABC):
    """`spectrum` is a mixture's STFT (..., channel, frame, freq). `variances` (..., source, frame, freq) are those of
    the images, summed over channels, and `noise` is the variance of independent noise in each channel.
    """

    def filter(self, spectrum: Array, variances: Array, noise: Array | None = None) -> Tensor:
        """The Wiener filter: the images' posterior means (..., source, channel, frame, freq)."""
        return self._posterior_parts(spectrum, variances, noise, False)[0]

    def posteriors(self, spectrum: Array, variances: Array, noise: Array | None = None) -> Posterior:
        """Those means, and the variances of their errors (Arberet 2012, eqs. 18 and 19)."""
        return Posterior(*self._posterior_parts(spectrum, variances, noise, True))

    def log_likelihood(self, spectrum: Array, variances: Array, noise: Array | None = None) -> Tensor:
        """Of the mixture. With fewer sources than channels and no noise, of its part in the span of the mixing."""
        variances, spectrum = checks.as_variances(variances, checks.as_spectrum(spectrum))
        spectrum, noise, level = checks.unit_spectrum(spectrum, noise)
        model = self.suiting(spectrum, variances.shape[-3])
        score = model.likelihood(spectrum, noise).gradient((variances / level).clamp_min(FLOOR), True).log_likelihood
        assert score is not None
        return score.mean((-2, -1)) - model.dimensions(noise) * level[..., 0, 0, 0].log()

    @abstractmethod
    def sample(self, variances: Array, seed: int = 0) -> Tensor:
        """Random images (..., source, channel, frame, freq), whose sum over sources is a mixture."""

    @abstractmethod
    def vectors(self) -> Tensor:
        """Unit mixing columns, (..., channel, source, freq or 1)."""

    # The rest serves the fits and the layers, whose data has a level of about 1.

    @property
    @abstractmethod
    def per_frequency(self) -> bool: ...

    @abstractmethod
    def covariances(self) -> Tensor:
        """Packed matrices at trace 1, (..., source, M^2, freq or 1)."""

    @abstractmethod
    def estimate(self, spectrum: Tensor, prior: Tensor) -> Estimate: ...

    @abstractmethod
    def _clean_likelihood(self, spectrum: Tensor, neighbourhood: tuple[int, int] | None) -> Likelihood: ...

    @abstractmethod
    def with_noise(self, noise: Tensor) -> tuple["Spatial", Tensor]:
        """The model with more sources that stand for noise (..., frame, freq), and their variances."""

    @abstractmethod
    def resampled(self, bins: int) -> Self: ...

    def likelihood(
        self, spectrum: Tensor, noise: Tensor | None = None, neighbourhood: tuple[int, int] | None = None
    ) -> Likelihood:
        """As a function of the variances; with a `neighbourhood`, that of the local covariances."""
        if noise is None:
            return self._clean_likelihood(spectrum, neighbourhood)
        model, variances = self.with_noise(noise)
        return WithNoise(model._clean_likelihood(spectrum, neighbourhood), variances.clamp_min(FLOOR))

    def dimensions(self, noise: Tensor | None) -> int:
        """Of the space in which the likelihood is a density."""
        return packed.order(self.covariances(), -2)

    def suiting(self, spectrum: Tensor, sources: int | None = None) -> Self:
        """The model on the device and in the precision of a spectrum that it must fit."""
        *batch, count, size, bins = self.covariances().shape
        checks.check_size("the mixing", round(size**0.5), spectrum.shape[-3], "channels")
        checks.check_size("the mixing", count, sources or count, "sources")
        checks.check_size("the mixing", spectrum.shape[-1] if bins == 1 else bins, spectrum.shape[-1], "bins")
        if checks.common_shape(mixing=torch.Size(batch), spectrum=spectrum.shape[:-3]) != spectrum.shape[:-3]:
            raise InputError(f"the mixing has the batch axes {tuple(batch)}, which the spectrum lacks")
        return self.like(spectrum)

    def _posterior_parts(self, spectrum: Array, variances: Array, noise: Array | None, both: bool) -> list[Tensor]:
        variances, spectrum = checks.as_variances(variances, checks.as_spectrum(spectrum, values=False))
        sources, dtype = variances.shape[-3], spectrum.dtype
        spectrum = self._widened(spectrum)
        model: Spatial
        model, prior = self.suiting(spectrum, sources), variances.to(spectrum.real.dtype)
        if noise is not None:
            model, added = model.with_noise(checks.as_noise(noise, prior[..., 0, :, :], values=False))
            prior = torch.cat([prior, added], -3)
        # The filter depends on each point's ratios alone. Where all are silent they share alike, with no gradient.
        total = prior.detach().sum(-3, keepdim=True)
        live = total > FLOOR**2 * total.mean((-2, -1), keepdim=True) + torch.finfo(dtype).tiny / FLOOR
        estimate = model.estimate(spectrum, torch.where(live, prior / torch.where(live, total, 1), 1).clamp_min(FLOOR))
        parts = [estimate.spectra()[..., :sources, :, :, :].to(dtype)]
        return [*parts, (estimate.variance * total)[..., :sources, :, :].to(dtype.to_real())] if both else parts

    def _widened(self, spectrum: Tensor) -> Tensor:
        """In the precision that filtering under any parameters takes."""
        return spectrum


@dataclass(frozen=True, eq=False, repr=False)
class Unlocated(Spatial):
    """Nothing is known of where the sources are, so each has the same mask in every channel."""

    @property
    def per_frequency(self) -> bool:
        return False

    def reordered(self, order: Tensor) -> Self:
        return self

    def estimate(self, spectrum: Tensor, prior: Tensor) -> Estimate:
        def masks() -> Tensor:
            return prior / prior.sum(-3, keepdim=True)

        return Estimate(
            lambda: masks().square_().mul_(summed_power(spectrum.unbind(-3)).unsqueeze(-3)),
            lambda: masks().neg_().add_(1).mul_(prior),
            lambda: prior,
            lambda: masks().unsqueeze(-3) * spectrum.unsqueeze(-4),
        )

    def resampled(self, bins: int) -> Self:
        return self

    def suiting(self, spectrum: Tensor, sources: int | None = None) -> Self:
        return self

    def with_noise(self, noise: Tensor) -> tuple[Self, Tensor]:
        return self, noise.unsqueeze(-3)

    def _unknown(self, *_: object, **__: object) -> NoReturn:
        raise AssertionError("a plan lets no spatial layer run before the positions are known")

    sample = vectors = covariances = _clean_likelihood = _unknown
