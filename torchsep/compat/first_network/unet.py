"""The first network, which joins its cues into a mask for the voice."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from torchsep.compat.first_network.cues import BANDS, CUES, RATE, STFT, to_bands
from torchsep.kernels.constants import constant
from torchsep.kernels.voice import pitch
from torchsep.models.network.grid import SUBFRAMES
from torchsep.models.network.unet import TwoWayLstm
from torchsep.models.voice.melody import hertz_of

BAND_COUNT = sum(count for count, _ in BANDS)
LOWEST_HZ, PITCHES, STEPS_PER_OCTAVE = 80.0, 176, 48


class MaskNet(nn.Module):
    """A U-Net over (frame, band), with LSTMs along both axes at its coarsest scale and harmonic sums at its finest."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        fine, middle, coarse = 3 * width, 4 * width, 6 * width
        self.inlet = nn.Conv2d(len(CUES), fine, 3, padding=1)
        self.band_bias = nn.Parameter(torch.zeros(fine, 1, BAND_COUNT))
        self.harmonics = nn.ModuleList(_Harmonics(fine, 2 * width) for _ in range(2))
        steps = [(fine, middle, (1, 2)), (middle, coarse, (2, 2)), (coarse, coarse, (1, 2))]
        self.down = nn.ModuleList(nn.Conv2d(wide, deep, step, step) for wide, deep, step in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(deep, wide, step, step) for wide, deep, step in steps)
        self.encode = nn.ModuleList(nn.Conv2d(size, size, 3, padding=1) for size in (middle, coarse))
        self.decode = nn.ModuleList(nn.Conv2d(size, size, 3, padding=1) for size in (middle, coarse))
        self.context = nn.ModuleList(TwoWayLstm(coarse) for _ in range(4))
        self.blend = nn.Conv2d(fine, 2 * width, 3, padding=1)
        self.outlet = nn.Conv2d(2 * width, 2 * SUBFRAMES, 1)

    @staticmethod
    def holding(weights: Mapping[str, Tensor], like: Tensor) -> "MaskNet":
        """The network with copies of these weights, on the device and in the precision of `like`."""
        with torch.device("meta"):  # which draws no random numbers
            network = MaskNet(len(weights["blend.bias"]) // 2)
        copies = {name: value.to(like, non_blocking=like.is_cuda, copy=True) for name, value in weights.items()}
        network.load_state_dict(copies, assign=True)
        return network

    def forward(self, cues: Tensor) -> Tensor:
        """From (item, cue, frame, band) to masks (item, 2, STFT frame, band) for the mid and the sides."""
        frames = cues.shape[-2]
        cues = pad(cues, (0, 0, 0, frames % 2)).contiguous(memory_format=torch.channels_last)
        combs = _combs(cues)
        fine = self.harmonics[0](relu(self.inlet(cues) + self.band_bias), combs)
        middle = self.down[0](fine)
        middle = middle + relu(self.encode[0](middle))
        coarse = self.down[1](middle)
        coarse = coarse + relu(self.encode[1](coarse))
        state = self.down[2](coarse).permute(0, 2, 3, 1)
        for recurrence in self.context:  # along bands, then frames, and again
            state = recurrence(state).transpose(1, 2)
        coarse = coarse + self.up[2](state.permute(0, 3, 1, 2).contiguous(memory_format=torch.channels_last))
        middle = middle + self.up[1](coarse + relu(self.decode[1](coarse)))
        fine = fine + self.up[0](middle + relu(self.decode[0](middle)))
        logits = self.outlet(relu(self.blend(self.harmonics[1](relu(fine), combs))))[..., :frames, :]
        return logits.unflatten(1, (2, SUBFRAMES)).transpose(2, 3).flatten(2, 3).sigmoid()


class _Harmonics(nn.Module):
    """Sums some features over each pitch's harmonics, weighs the pitches, and marks the winners' harmonics."""

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.gather = nn.Linear(features, 4)
        self.weigh = nn.Sequential(nn.Conv2d(4, hidden, 3, padding=1), nn.ReLU(), nn.Conv2d(hidden, 2, 3, padding=1))
        self.scatter = nn.Linear(4, features, bias=False)

    def forward(self, features: Tensor, combs: Tensor) -> Tensor:
        points = features.permute(0, 2, 3, 1)
        sums = (self.gather(points).mT.contiguous() @ combs[0].mT).transpose(1, 2)
        logits = self.weigh(sums.contiguous(memory_format=torch.channels_last)).transpose(1, 2)
        # The last place stands for no pitch.
        posterior = pad(4 * logits, (0, 1), value=math.log(PITCHES)).softmax(-1)[..., :-1].contiguous()
        marks = torch.cat([posterior @ comb for comb in combs[1:]], -2)
        return (points + self.scatter(3 * marks.mT.contiguous())).permute(0, 3, 1, 2)


@constant
def _combs(like: Tensor) -> Tensor:
    """(3, pitch, band): a sieve to sum with, and narrow and wide combs to mark with."""
    pitches = LOWEST_HZ * 2 ** (torch.arange(PITCHES, dtype=like.dtype, device=like.device) / STEPS_PER_OCTAVE)
    hertz, spacing = hertz_of(STFT, RATE, like), RATE / STFT.length
    combs = [pitch.combs(pitches, hertz, width * spacing) for width in (0.8, 2.0)]
    return to_bands(torch.stack([pitch.sieve(pitches, hertz, spacing) / 2, *combs]))
