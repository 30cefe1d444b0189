"""What a layer works on: the mixture, with what is known of where its sources are."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import torch
from torch import Tensor

from torchsep.kernels.parallel import lazy, spread
from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.trained import Model


@dataclass(frozen=True)
class Mixture:
    """One block of the recording, and what is known of it.

    Attributes:
        waveform: (..., channel, sample), at a mean power of 1.
        sample_rate: Of the band that the stack models.
        stft: Has `analyse(signal)` and `synthesise(spectrum, samples)`.
        sources: Their number.
        positions: A spatial model; None until a layer has found one.
        models: The trained models of the first sources.
        held: The `Learned.positions` of the run on excerpts, which a layer keeps to or starts from. A block in which a
            source is silent would otherwise hand that source's stem to another.
    """

    waveform: Tensor
    sample_rate: float
    stft: Stft
    sources: int
    positions: Spatial | None = None
    references: Tensor | None = None  # true images (..., source, channel, sample), for oracle diagnosis alone
    models: tuple[Model, ...] = ()
    ordered: bool = False  # whether the sources are in the caller's order, and not in that of a blind search
    segmenter: Model | None = None
    mask_net: Model | None = None
    own_models: bool = False  # whether `models` are the caller's, and not the default ones
    vocal: Tensor | None = None  # (..., tick), the log odds of singing, once they are given or found
    labelled: bool = False  # whether they were given
    estimates: Tensor | None = None  # the caller's stems (..., source, channel, sample)
    noisy: bool = False  # whether the last source is steady noise, which a `noise` layer added
    late: Tensor | None = None  # (..., channel, sample), the reverberation that `wpe` took out of the waveform
    held: Mapping[Hashable, Tensor] = field(default_factory=dict)

    @property
    def spatial(self) -> Spatial:
        assert self.positions is not None, "only a blind layer runs before the positions are known"
        return self.positions

    @lazy
    def spectrum(self) -> Tensor:
        """(..., channel, frame, freq)"""
        return self.stft.analyse(self.waveform)

    @lazy
    def energy(self) -> Tensor:
        """(..., frame, freq), summed over channels."""
        return summed_power(self.spectrum.unbind(-3))

    @property
    def frames(self) -> int:
        return self.stft.frames(self.waveform.shape[-1])

    @property
    def points(self) -> int:
        return self.frames * self.stft.bins

    def placed(self, spatial: Spatial) -> "Mixture":
        """The same mixture with these positions."""
        placed = replace(self, positions=spatial)
        vars(placed).update({name: vars(self)[name] for name in ("spectrum", "energy") if name in vars(self)})
        return placed

    def rescaled(self, factor: float, overlap: float | None) -> "Mixture":
        return self.under(self.stft.scaled(factor, overlap))

    def under(self, stft: Stft) -> "Mixture":
        if stft == self.stft:
            return self
        return replace(self, stft=stft, positions=self.spatial.resampled(stft.bins))

    def reordered(self, order: Tensor) -> "Mixture":
        # In the caller's order, which has source order[..., n] in place n.
        return replace(self, positions=self.spatial.reordered(order), ordered=True)

    def posterior(self, prior: Tensor) -> Estimate:
        """The Wiener estimate under source variances (..., source, frame, freq)."""
        return self.spatial.estimate(self.spectrum, prior.clamp_min(FLOOR))

    def refiltered(self, estimate: Estimate, prior: Tensor) -> Estimate:
        """An estimate under new variances. One that knows more than its variances do takes only the change."""
        filtered = self.posterior(prior)
        if estimate.waveforms is None:
            return filtered
        change = filtered.spectra() - self.posterior(estimate.prior).spectra()
        images = self.stft.synthesise(change, self.waveform.shape[-1]).add_(estimate.waveforms)
        return self.adopt(images, filtered.prior)

    def masked(self, masks: Tensor) -> Estimate:
        """The estimate in which source n has the whole of a point with probability masks (..., source, frame, freq)."""
        return Estimate(
            lambda: masks.square() * self.energy.unsqueeze(-3),
            lambda: masks * (1 - masks) * self.energy.unsqueeze(-3),
            lambda: (masks * self.energy.unsqueeze(-3)).add_(FLOOR),
            lambda: masks.unsqueeze(-3) * self.spectrum.unsqueeze(-4),
        )

    def equal_shares(self) -> Estimate:
        return replace(self.masked(self.waveform.new_full((self.sources, 1, 1), 1 / self.sources)), vacant=True)

    def images(self, estimate: Estimate) -> Tensor:
        """The estimate's waveforms, (..., source, channel, sample)."""
        if estimate.waveforms is not None:
            return estimate.waveforms.clone()
        return self.stft.synthesise(estimate.spectra(), self.waveform.shape[-1])

    def adopt(self, images: Tensor, prior: Tensor | None = None) -> Estimate:
        """The estimate that has these waveforms as its mean. Their own power stands in for a missing `prior`."""

        @cache
        def strength() -> Tensor:
            return torch.stack(
                spread(lambda image: summed_power(self.stft.analyse(image).unbind(-3)), images.unbind(-3)), -3
            )

        def floored() -> Tensor:
            return (strength() if prior is None else prior).clamp_min(FLOOR)

        spectra = partial(self.stft.analyse, images)
        return Estimate(strength, lambda: self.posterior(floored()).variance, floored, spectra, images)
