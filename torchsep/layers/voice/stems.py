"""From an estimate of the voice to both stems, and to the spans in which it sings."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, SILENCE
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.layers.base import Outcome
from torchsep.layers.mixture import Mixture
from torchsep.models.activity import TICKS_PER_SECOND, tick_power
from torchsep.models.voice.stems import VOICE

# The voice sings where, over a short while, it has these shares of the mixture's power and of its own mean power.
SUNG_SECONDS, SHARE_OF_MIXTURE, SHARE_OF_VOICE = 0.3, 0.03, 0.03
FADE_SECONDS = 0.1


def voice_and_music(mixture: Mixture, voice: Tensor) -> Outcome:
    """The music is what a voice (..., channel, sample) leaves. Given spans confine it; otherwise they are found."""
    if VOICE not in mixture.activity:
        mixture = mixture.with_activity({VOICE: vocal_scores(voice, mixture.waveform, mixture.sample_rate)})
    elif VOICE in mixture.labelled:
        sung = smooth((mixture.activity[VOICE] > 0).to(voice), FADE_SECONDS * TICKS_PER_SECOND)
        gate = torch.nn.functional.interpolate(sung.reshape(-1, 1, sung.shape[-1]), voice.shape[-1], mode="linear")
        voice = voice * (2 * gate).clamp_max(1).view(*sung.shape[:-1], 1, -1)
    return Outcome(mixture.adopt(torch.stack([voice, mixture.waveform - voice], -3)), mixture=mixture)


def vocal_scores(voice: Tensor, waveform: Tensor, sample_rate: float) -> Tensor:
    """The log odds (..., tick) of singing, from a voice and its mixture (..., channel, sample) of mean power 1."""

    def level(signal: Tensor) -> Tensor:
        return smooth(tick_power(signal, sample_rate), SUNG_SECONDS * TICKS_PER_SECOND)

    sung, heard = level(voice), level(waveform - waveform.mean(-1, keepdim=True))
    least = (SHARE_OF_MIXTURE * heard).maximum(SHARE_OF_VOICE * sung.mean(-1, keepdim=True))
    return ((sung + FLOOR) / (least + SILENCE)).log()
