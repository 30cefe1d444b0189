"""Lowering a background by a set amount."""

from dataclasses import dataclass

from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs, Supplied
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option


@dataclass(frozen=True)
class LeaveLayer(Layer):
    """Leaves a little of the last stem in the first, since faint noise sounds better than a hole."""

    kind = "leave"
    needs = Needs(stft=False)

    reduction_db: float | None = option(
        None, "How far the background is lowered; null is as far as it goes", low=0, high=MOST_VALUE
    )

    def planned(self, supplied: Supplied) -> Layer | None:
        return None if self.reduction_db is None else self

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if self.reduction_db is None:
            return Outcome(estimate)
        images = mixture.images(estimate).clone()
        left = images[..., -1, :, :] * 10 ** (-self.reduction_db / 20)
        images[..., 0, :, :] += left
        images[..., -1, :, :] -= left
        return Outcome(mixture.adopt(images))
