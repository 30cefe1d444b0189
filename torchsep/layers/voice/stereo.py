"""Sharpening stems that were found by sound with their positions. This goes beyond the papers."""

from dataclasses import dataclass

import torch

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, add_up
from torchsep.kernels.spatial import full_rank
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class StereoLayer(Layer):
    """Takes each source's spatial covariance from its stem, and filters all channels together.

    `iterations` updates move each point towards the source whose position it fits. Sources in one place keep their
    masks, and one channel is left alone.
    """

    kind = "stereo"
    needs = Needs(stft=False)

    rounds: int = count_option(2, "How often the covariances are taken anew")
    iterations: int = count_option(3, "Updates of the variances in each round", low=0)
    share: float = option(1.0, "The weight of the new stems against the current ones", low=0, high=1)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if mixture.waveform.shape[-2] == 1:
            return Outcome(estimate)
        spectra = torch.stack([mixture.stft.analyse(image) for image in mixture.images(estimate).unbind(-3)], -4)
        blocks = frame_blocks(spectra.shape[-2], 4 * spectra[..., 0, :].numel(), estimate.power)
        for _ in range(self.rounds):
            shapes = of_scatter(add_up(full_rank.scatter(spectra[..., frames, :]) for frames in blocks)).shapes
            for frames in blocks:
                # Shares by magnitude give back the current masks.
                spectrum, shares = mixture.spectrum[..., frames, :], estimate.power[..., frames, :].sqrt() + FLOOR
                prior = shares * shares.sum(-3, keepdim=True) + FLOOR
                spectra[..., frames, :] = full_rank.refined_mean(spectrum, shapes, prior, self.iterations)
        samples = mixture.waveform.shape[-1]
        images = torch.stack(
            [mixture.stft.synthesise(image_spectrum, samples) for image_spectrum in spectra.unbind(-4)], -3
        )
        del spectra
        return Outcome(mixture.adopt(images if self.share == 1 else mixture.images(estimate).lerp_(images, self.share)))
