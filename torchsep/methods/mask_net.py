"""The voice by the network that joins the cues. This goes beyond the papers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.audio.resampling import resample
from torchsep.fitting import Fitting
from torchsep.kernels.blocks import block_bytes
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.methods.voice_stems import voice_and_music
from torchsep.options import option
from torchsep.spectral.cues import EXCERPT_SECONDS, RATE, MidSide, find_cues
from torchsep.spectral.mask_net import MaskNet
from torchsep.spectral.model import mask_net

# The melody's recursion costs the same for one excerpt as for several.
LEAST_EXCERPTS = 4


@dataclass(frozen=True)
class NetworkMask(Layer):
    """Masks the mid and the sides, in excerpts that share `overlap` of their length. More is slower and cleaner."""

    kind = "mask-net"
    opens = True
    spatial = False
    song = True
    own_stft = False

    overlap: float = option(0.15, low=0.02, high=0.9)

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        assert mixture.mask_net is not None
        waveform, rate = mixture.waveform, mixture.sample_rate
        voice = find_voice(resample(waveform, rate, RATE), mask_net(mixture.mask_net, waveform), self.overlap)
        fitting.tick()
        return voice_and_music(mixture, resample(voice, RATE, rate, waveform.shape[-1]))


def find_voice(waveform: Tensor, network: MaskNet, overlap: float) -> Tensor:
    """The voice in (..., channel, sample) at RATE. Excerpts are about as long as in training, and cross-faded."""
    samples, shared = waveform.shape[-1], overlap * EXCERPT_SECONDS * RATE
    gaps = max(0, round((samples - shared) / (EXCERPT_SECONDS * RATE - shared)) - 1)
    length = math.ceil((samples + gaps * shared) / (gaps + 1))
    starts = [(samples - length) * index // max(gaps, 1) for index in range(gaps + 1)]
    ramp = torch.arange(1, length + 1, dtype=waveform.dtype, device=waveform.device)
    fade = ramp.minimum(ramp.flip(0)).div_(shared).clamp_max_(1).square_()
    voice, weights = torch.zeros_like(waveform), waveform.new_zeros(samples)
    count = max(LEAST_EXCERPTS, block_bytes(waveform) // (32 * waveform[..., :length].nbytes))
    for first in range(0, len(starts), count):
        places = [slice(start, start + length) for start in starts[first : first + count]]
        excerpts = MidSide.of(torch.stack([waveform[..., place] for place in places]))
        cues = find_cues(excerpts)
        # On a CPU, one item's planes stay in cache.
        items = cues.flatten(0, -4).split(1 if cues.device.type == "cpu" else count)
        masks = torch.cat([network(item) for item in items]).unflatten(0, cues.shape[:-3])
        for place, part in zip(places, excerpts.masked(masks), strict=True):
            voice[..., place].addcmul_(part, fade)
            weights[place] += fade
    return voice.div_(weights)
