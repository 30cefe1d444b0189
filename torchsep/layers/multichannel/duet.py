"""DUET with known mixing (Yilmaz and Rickard 2004, as Arberet 2012 describes it in section 1)."""

from dataclasses import dataclass

import torch

from torchsep.kernels.planes import FLOOR, hermitian, power, transform
from torchsep.kernels.spatial.wiener import images_of
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True)
class DuetLayer(Layer):
    """Each point goes to the source whose direction is closest, as the projection a_n^H x; the others get zero.

    DUET has no error model of its own. The power that the projection misses serves as every source's variance.
    """

    kind = "duet"
    needs = Needs(estimate=False, positions="given")

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        vectors = mixture.spatial.vectors()
        projections = transform(hermitian(vectors), mixture.spectrum)
        strength = power(projections)
        explained, closest = strength.max(-3, keepdim=True)
        mask = torch.zeros_like(strength).scatter_(-3, closest, 1)
        missed = (mixture.energy.unsqueeze(-3) - explained).clamp_min(0)
        # The projection misses what the other sources add, so that is whom it goes to.
        others = (1 - mask) / (mixture.sources - 1) if mixture.sources > 1 else mask
        estimate = Estimate(
            lambda: mask * strength,
            lambda: missed.expand_as(strength),
            lambda: mask * strength + missed + FLOOR,
            lambda: images_of(vectors, mixture.spectrum, mask * projections, others),
        )
        fitting.tick()
        return Outcome(estimate, Learned.of(strength.new_zeros(*strength.shape[:-3], 0)))
