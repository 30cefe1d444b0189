"""From estimates of a voice and other parts to all stems, and to the spans in which the voice sings."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, SILENCE, add_up
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.layers.base import Outcome
from torchsep.layers.mixture import Mixture
from torchsep.models.activity import TICKS_PER_SECOND, tick_power
from torchsep.models.voice.stems import VOICE

# The voice sings where, over a short while, it has these shares of the mixture's power and of its own mean power.
SUNG_SECONDS, SHARE_OF_MIXTURE, SHARE_OF_VOICE = 0.3, 0.03, 0.03
FADE_SECONDS = 0.1


def voice_and_music(mixture: Mixture, voice: Tensor) -> Outcome:
    """The music is what a voice (..., channel, sample) leaves."""
    return with_the_rest(mixture, voice.unsqueeze(-3))


def with_the_rest(mixture: Mixture, stems: Tensor) -> Outcome:
    """The last stem is what the others (..., stem, channel, sample) leave.

    Given spans confine those. A voice's spans are otherwise found.
    """
    found = dict(zip(mixture.names, stems.unbind(-3), strict=False))
    if VOICE in found and VOICE not in mixture.activity:
        mixture = mixture.with_activity({VOICE: vocal_scores(found[VOICE], mixture.waveform, mixture.sample_rate)})
    for name in found.keys() & mixture.labelled:
        active = smooth((mixture.activity[name] > 0).to(stems), FADE_SECONDS * TICKS_PER_SECOND)
        gate = torch.nn.functional.interpolate(active.reshape(-1, 1, active.shape[-1]), stems.shape[-1], mode="linear")
        found[name] = found[name] * (2 * gate).clamp_max(1).view(*active.shape[:-1], 1, -1)
    images = torch.stack([*found.values(), mixture.waveform - add_up(found.values())], -3)
    return Outcome(mixture.adopt(images), mixture=mixture)


def vocal_scores(voice: Tensor, waveform: Tensor, sample_rate: float) -> Tensor:
    """The log odds (..., tick) of singing, from a voice and its mixture (..., channel, sample) of mean power 1."""

    def level(signal: Tensor) -> Tensor:
        return smooth(tick_power(signal, sample_rate), SUNG_SECONDS * TICKS_PER_SECOND)

    sung, heard = level(voice), level(waveform - waveform.mean(-1, keepdim=True))
    least = (SHARE_OF_MIXTURE * heard).maximum(SHARE_OF_VOICE * sung.mean(-1, keepdim=True))
    return ((sung + FLOOR) / (least + SILENCE)).log()
