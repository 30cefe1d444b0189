"""A microphone close to each source. This goes beyond the papers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.reverberation import reverberated
from torchsep.models.spatial import close
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_images
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option


@dataclass(frozen=True)
class LoudestLayer(Layer):
    """Source n is the one at microphone n, and takes the points that are loudest there, whatever the gains."""

    kind = "loudest"
    needs = Needs(estimate=False, positions="found", excerpts=True, own_channels=True)

    sharpness: float = option(2.0, "The masks go by the channels' powers to this power", low=0.1, high=16)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        leads = _leads(self, mixture)
        masked = mixture.masked(close.loudest_masks(mixture.spectrum, leads, self.sharpness))
        return Outcome(masked, Learned(positions={self: leads}), mixture.placed(of_images(masked.spectra())))


@dataclass(frozen=True)
class LeaksLayer(Layer):
    """Gives each microphone's own source back what the others took from it and cannot have leaked there.

    How much can leak is measured on the recording itself, so tracks without bleed come back as they were. Any
    reverberation that `wpe` took out is given back first.
    """

    kind = "leaks"
    needs = Needs(excerpts=True, own_channels=True)

    margin_db: float = option(
        12.0, "A source may leak this much more in a bin than where it leaks least", low=0, high=MOST_VALUE
    )

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        images, count = mixture.images(estimate), len(mixture.names)
        if any(stem.role == "reverberation" and not stem.kept for stem in mixture.stems):
            late = mixture.removed["reverberation"]
            images = reverberated(images, late, mixture.sample_rate)
            mixture = replace(mixture, waveform=mixture.waveform + late, stems=mixture.stems[:-1], removed={})
        leads, spectra = _leads(self, mixture), mixture.stft.analyse(images[..., :count, :, :])
        mended = mixture.stft.synthesise(close.without_false_bleed(spectra, leads, self.margin_db), images.shape[-1])
        adopted = mixture.adopt(torch.cat([mended, images[..., count:, :, :]], -3), estimate.prior)
        return Outcome(adopted, Learned(positions={self: leads}), mixture)


def _leads(layer: Layer, mixture: Mixture) -> Tensor:
    return mixture.held[layer] if layer in mixture.held else close.leads(mixture.waveform, mixture.sample_rate)
