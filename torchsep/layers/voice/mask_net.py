"""The voice by the network that joins the cues. This goes beyond the papers."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.blocks import block_bytes
from torchsep.kernels.parallel import spread, undivided
from torchsep.kernels.signal.resampling import resample
from torchsep.layers.base import Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.voice.base import SONG, VoiceLayer
from torchsep.layers.voice.stems import voice_and_music
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.voice.cues import EXCERPT_SECONDS, RATE, MidSide, find_cues
from torchsep.models.voice.mask_net import MaskNet, MaskNetWeights
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

# The melody's recursion costs the same for one excerpt as for several.
LEAST_EXCERPTS = 4


@dataclass(frozen=True)
class MaskNetLayer(VoiceLayer):
    """A small network estimates masks of the voice, for the mid and side channels, from features of the song."""

    kind = "mask-net"
    needs = replace(SONG, trained=("mask-net",), stft=False, sample_rate=RATE, block_seconds=15, stereo_top=True)

    overlap: float = option(0.15, "Of its 8 s excerpts; more is slower and cleaner", low=0.02, high=0.9)

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        waveform, rate = mixture.waveform, mixture.sample_rate
        network = mixture.trained["mask-net"].part(MaskNetWeights).network(waveform)
        voice = find_voice(resample(waveform, rate, RATE), network, self.overlap)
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
        masks = torch.cat(spread(undivided(network.__call__), items)).unflatten(0, cues.shape[:-3])
        for place, part in zip(places, excerpts.masked(masks), strict=True):
            voice[..., place].addcmul_(part, fade)
            weights[place] += fade
    return voice.div_(weights)
