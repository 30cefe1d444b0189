"""Steady noise as a source of its own. This goes beyond the papers."""

from dataclasses import dataclass

import torch

from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs, Supplied
from torchsep.layers.stems import Stem
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.models.spatial.noise import noise_covariance, noise_share
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option


@dataclass(frozen=True)
class NoiseLayer(Layer):
    """Adds a source whose spectrum never changes, from the quiet moments of each bin: a fan, a hum, or hiss.

    `mnmf`, `full-rank`, `ilrma` and `fastmnmf` keep it steady while they learn its level and where it is. At the end
    of the stack the other sources share it equally, unless it is to be a `stem`.
    """

    kind = "noise"
    needs = Needs(positions="given")

    stem: bool = option(False, "The noise gets a stem of its own, named noise")
    unless_estimates: bool = option(False, "The layer is passed over if the stack starts from given estimates")

    @property
    def adds(self) -> Stem:
        return Stem("noise", "noise", kept=self.stem)

    def planned(self, supplied: Supplied) -> Layer | None:
        return None if self.unless_estimates and supplied.estimates else self

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        share = noise_share(mixture.energy).unsqueeze(-3)
        masks = torch.cat([estimate.prior / estimate.prior.sum(-3, keepdim=True) * (1 - share), share], -3)
        covariance = noise_covariance(mixture.spectrum, share.squeeze(-3)).mT.unsqueeze(-3)
        others = mixture.spatial.covariances().expand(*covariance.shape[:-3], -1, -1, covariance.shape[-1])
        noisy = mixture.with_stem(self.adds).placed(of_scatter(torch.cat([others, covariance], -3)))
        return Outcome(noisy.masked(masks), mixture=noisy)
