"""A layer for any stack."""

from dataclasses import dataclass

from torch.nn.functional import avg_pool2d

from torchsep.layers import Layer, Outcome, option


@dataclass(frozen=True)
class SmoothLayer(Layer):
    """Averages each source's power over time, and filters the mixture anew."""

    kind = "smooth"
    reach: int = option(2, "Frames on either side", low=1)

    def apply(self, mixture, estimate, fitting):
        power = estimate.power + estimate.variance
        smoothed = avg_pool2d(power, (2 * self.reach + 1, 1), 1, (self.reach, 0), count_include_pad=False)
        return Outcome(mixture.posterior(smoothed))
