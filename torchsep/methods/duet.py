"""DUET with known mixing (Yilmaz and Rickard 2004, as Arberet 2012 describes it in section 1)."""

from dataclasses import dataclass

import torch

from torchsep.fitting import Fitting
from torchsep.kernels.planes import FLOOR, power
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture


@dataclass(frozen=True)
class Duet(Layer):
    """Each point goes to the source whose direction is closest, as the projection a_n^H x; the others get zero.

    DUET has no error model of its own. The power that the projection misses serves as every source's variance.
    """

    kind = "duet"
    opens = True

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        projections = mixture.projections()
        strength = power(projections)
        explained, closest = strength.max(-3, keepdim=True)
        mask = torch.zeros_like(strength).scatter_(-3, closest, 1)
        missed = (power(mixture.spectrum).sum(-3, keepdim=True) - explained).clamp_min(0)
        fitting.tick()
        no_history = strength.new_zeros(*strength.shape[:-3], 0)
        prior = (mask * strength + missed).clamp_min(FLOOR)
        return Outcome(Estimate(mask * projections, missed.expand_as(strength), prior), {"": no_history})
