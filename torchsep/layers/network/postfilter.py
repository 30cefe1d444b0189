"""The network for speech as a model of each talker in a room. This goes beyond the papers."""

from dataclasses import dataclass

from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs, Supplied
from torchsep.models.network.shipped import shipped_network
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

# Of the network's excerpts. As an option it would also be reached by `room.overlap=`, which is meant for the fusions.
OVERLAP = 0.15


@dataclass(frozen=True)
class PostfilterLayer(Layer):
    """Moves what is not speech from each source to the noise: traffic, clatter, or anything else that is not steady.

    The shipped network for speech decides, so it is for talkers and not for instruments. Without a `noise` layer
    before it, the sources share what it takes equally.
    """

    kind = "postfilter"
    needs = Needs(stft=False)

    share: float = option(1.0, "How much of that is moved; at 0 the layer is passed over", low=0, high=1)

    @property
    def steps(self) -> int:
        return 1

    def planned(self, supplied: Supplied) -> Layer | None:
        return self if self.share else None

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        images = mixture.images(estimate)
        talkers = images[..., : len(mixture.names), :, :]
        speech = shipped_network("speech").separate(talkers, mixture.sample_rate, OVERLAP).squeeze(-3)
        talkers -= (moved := self.share * (talkers - speech))
        takers = images[..., -1:, :, :] if mixture.has("noise") else talkers
        takers += moved.sum(-3, keepdim=True) / takers.shape[-3]
        fitting.tick()
        return Outcome(mixture.adopt(images))
