"""What a layer works on: the mixture, and the current estimate of its sources."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.kernels.planes import FLOOR, hermitian, power, transform
from torchsep.kernels.wiener import WienerFilter, spectrum_filter
from torchsep.spatial.mixing import resample


@dataclass(frozen=True)
class Estimate:
    """Every source's posterior moments (Arberet 2012, eqs. 18 and 19), each (..., source, frame, freq)."""

    mean: Tensor
    variance: Tensor
    prior: Tensor  # the model variances that gave them


@dataclass(frozen=True)
class Mixture:
    """A waveform (..., channel, sample) of mean power 1, its STFT, and mixing (..., channel, source, freq or 1)."""

    waveform: Tensor
    stft: Stft
    mixing: Tensor

    @cached_property
    def spectrum(self) -> Tensor:
        """(..., channel, frame, freq)"""
        return self.stft.analyse(self.waveform)

    @cached_property
    def wiener(self) -> WienerFilter:
        return spectrum_filter(self.spectrum, self.mixing)

    @property
    def sources(self) -> int:
        return self.mixing.shape[-2]

    @property
    def points(self) -> int:
        return self.spectrum.shape[-2] * self.spectrum.shape[-1]

    def posterior(self, prior: Tensor) -> Estimate:
        """The Wiener estimate under these source variances."""
        prior = prior.clamp_min(FLOOR)
        return Estimate(*self.wiener.posterior(prior), prior)

    def projections(self) -> Tensor:
        """a_n^H x, (..., source, frame, freq)."""
        return transform(hermitian(self.mixing), self.spectrum)

    def rescaled(self, factor: float) -> "Mixture":
        """The same mixture under a window `factor` times as long."""
        stft = self.stft.scaled(factor)
        return (
            self if stft.length == self.stft.length else Mixture(self.waveform, stft, resample(self.mixing, stft.bins))
        )

    def images(self, estimate: Estimate) -> Tensor:
        """Waveforms (..., source, channel, sample) that sum to the mixture.

        What the estimate leaves unexplained goes to the sources in proportion to their variances.
        """
        unexplained = self.spectrum - transform(self.mixing, estimate.mean)
        share = estimate.prior / estimate.prior.sum(-3, keepdim=True)
        spectra = self._columns() * estimate.mean.unsqueeze(-3) + share.unsqueeze(-3) * unexplained.unsqueeze(-4)
        return self.stft.synthesise(spectra, self.waveform.shape[-1])

    def adopt(self, images: Tensor, prior: Tensor | None = None) -> Estimate:
        """The estimate that has these images as its mean. Their own power stands in for a missing `prior`."""
        mean = (self._columns().conj() * self.stft.analyse(images)).sum(-3)
        model = self.posterior(power(mean) if prior is None else prior)
        return Estimate(mean, model.variance, model.prior)

    def _columns(self) -> Tensor:
        """The mixing as (..., source, channel, 1, freq or 1)."""
        return self.mixing.transpose(-3, -2).unsqueeze(-2)
