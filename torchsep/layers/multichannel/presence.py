"""Silencing sources while they rest. This goes beyond the papers."""

from dataclasses import dataclass

from torchsep.kernels.spatial.presence import presence
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option


@dataclass(frozen=True)
class PresenceLayer(Layer):
    """Turns a source's variances down wherever, over about `seconds`, it is less dominant than `threshold`.

    With more sources than channels, chance agreements between two that sound are taken for a third that does not. A
    later layer raises a source again as soon as the mixture calls for it.
    """

    kind = "presence"

    threshold: float = option(0.05, "The dominance under which a source is turned down", low=1e-3, high=1)
    seconds: float = option(2.0, "Over which its dominance is measured", low=0.01, high=60)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        gates = presence(estimate.prior, self.seconds * mixture.sample_rate / mixture.stft.hop, self.threshold)
        if mixture.has("noise"):
            gates[..., -1, :] = 1
        return Outcome(mixture.refiltered(estimate, estimate.prior * gates.unsqueeze(-1)))
