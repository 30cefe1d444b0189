"""The mask network as it was first released: voice and music up to 8 kHz, from other cues. Its files still run."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsep.compat.first_network.cues import CUES, RATE, MidSide, find_cues
from torchsep.compat.first_network.unet import MaskNet
from torchsep.kernels.constants import constant
from torchsep.kernels.signal.resampling import resample
from torchsep.models.network.weights import MaskNetWeights, in_excerpts


@dataclass(frozen=True, eq=False)
class FirstWeights(MaskNetWeights):
    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"cues": CUES}, self.weights

    @constant
    def network(self, like: Tensor) -> Any:
        return MaskNet.holding(self.weights, like).requires_grad_(False)

    def separate(self, waveform: Tensor, sample_rate: float, overlap: float) -> Tensor:
        network, narrow = self.network(waveform), resample(waveform, sample_rate, RATE)

        def voice_of(excerpts: Tensor) -> Tensor:
            turned = MidSide.of(excerpts)
            cues = find_cues(turned)
            return turned.masked(network(cues.flatten(0, -4)).unflatten(0, cues.shape[:-3])).unsqueeze(-3)

        return resample(in_excerpts(voice_of, narrow, RATE, overlap), RATE, sample_rate, waveform.shape[-1])


def restored(tensors: dict[str, Tensor]) -> FirstWeights:
    if "blend.bias" not in tensors:
        raise ValueError("it lacks the network's weights")
    return FirstWeights(None, tensors)  # type: ignore[arg-type]
