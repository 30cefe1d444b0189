"""What a layer works on: the mixture, with what is known of where its sources are."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.spatial.estimate import Estimate
from torchsep.spatial.models import Spatial
from torchsep.spectral.model import Model

__all__ = ["Estimate", "Mixture"]


@dataclass(frozen=True)
class Mixture:
    """A waveform (..., channel, sample) of mean power 1 under an STFT."""

    waveform: Tensor
    sample_rate: float
    stft: Stft
    sources: int
    positions: Spatial | None = None  # None until a blind layer has found them
    references: Tensor | None = None  # true images (..., source, channel, sample), for oracle diagnosis alone
    models: tuple[Model, ...] = ()  # of the first sources, at one sample rate
    ordered: bool = False  # whether the sources are in the caller's order, and not in that of a blind search
    segmenter: Model | None = None
    mask_net: Model | None = None
    own_models: bool = False  # whether `models` are the caller's, and not the default ones
    vocal: Tensor | None = None  # (..., tick), the log odds of singing, once they are given or found
    labelled: bool = False  # whether they were given

    @property
    def spatial(self) -> Spatial:
        assert self.positions is not None, "only a blind layer runs before the positions are known"
        return self.positions

    @cached_property
    def spectrum(self) -> Tensor:
        """(..., channel, frame, freq)"""
        return self.stft.analyse(self.waveform)

    @cached_property
    def energy(self) -> Tensor:
        """(..., frame, freq), summed over channels."""
        return summed_power(self.spectrum.unbind(-3))

    @property
    def frames(self) -> int:
        return self.stft.frames(self.waveform.shape[-1])

    @property
    def points(self) -> int:
        return self.frames * self.stft.bins

    def blocks(self, planes: int) -> list[slice]:
        """Slices of the frames, for work that takes this many values for each source at each point."""
        items = math.prod(self.waveform.shape[:-2])
        return frame_blocks(self.frames, items * planes * self.sources * self.stft.bins, self.waveform)

    def placed(self, spatial: Spatial) -> "Mixture":
        placed = replace(self, positions=spatial)
        vars(placed).update({name: vars(self)[name] for name in ("spectrum", "energy") if name in vars(self)})
        return placed

    def rescaled(self, factor: float, overlap: float | None) -> "Mixture":
        """The same mixture under a window `factor` times as long."""
        return self.under(self.stft.scaled(factor, overlap))

    def under(self, stft: Stft) -> "Mixture":
        if stft == self.stft:
            return self
        return replace(self, stft=stft, positions=self.spatial.resampled(stft.bins))

    def reordered(self, order: Tensor) -> "Mixture":
        """With the sources in the caller's order, which has source order[..., n] in place n."""
        return replace(self, positions=self.spatial.reordered(order), ordered=True)

    def posterior(self, prior: Tensor) -> Estimate:
        """The Wiener estimate under these source variances."""
        return self.spatial.posterior(self.spectrum, prior.clamp_min(FLOOR))

    def masked(self, masks: Tensor) -> Estimate:
        """The estimate in which source n has the whole of a point with probability masks (..., source, frame, freq)."""
        return Estimate(
            lambda: masks.square() * self.energy.unsqueeze(-3),
            lambda: masks * (1 - masks) * self.energy.unsqueeze(-3),
            lambda: (masks * self.energy.unsqueeze(-3)).add_(FLOOR),
            lambda: masks.unsqueeze(-3) * self.spectrum.unsqueeze(-4),
        )

    def images(self, estimate: Estimate) -> Tensor:
        """The estimate's waveforms, (..., source, channel, sample)."""
        if estimate.waveforms is not None:
            return estimate.waveforms.clone()
        return self.stft.synthesise(estimate.spectra(), self.waveform.shape[-1])

    def adopt(self, images: Tensor, prior: Tensor | None = None) -> Estimate:
        """The estimate that has these waveforms as its mean. Their own power stands in for a missing `prior`."""

        @cache
        def strength() -> Tensor:
            return torch.stack([summed_power(self.stft.analyse(image).unbind(-3)) for image in images.unbind(-3)], -3)

        def floored() -> Tensor:
            return (strength() if prior is None else prior).clamp_min(FLOOR)

        spectra = partial(self.stft.analyse, images)
        return Estimate(strength, lambda: self.posterior(floored()).variance, floored, spectra, images)
