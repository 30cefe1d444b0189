"""The network: a U-Net over (frame, band), with LSTMs at its coarsest scale and harmonic sums at its finest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu_

from torchsep.kernels.constants import constant
from torchsep.kernels.voice import pitch
from torchsep.models.network import masks
from torchsep.models.network.cues import CUES
from torchsep.models.network.grid import SUBFRAMES, Grid

# The features at each scale, from the finest, in units of the width.
FEATURES = (4, 4, 6, 8)
# The (frames, bands) that one point of the next scale stands for.
STRIDES = ((1, 2), (2, 2), (1, 2))
# The pitches of the harmonic sums. A longer window has more of them.
LOWEST_HZ, OCTAVES, PITCHES_PER_BAND = 70.0, 4, 0.625


@dataclass(frozen=True)
class Design:
    """All that decides a network but its weights."""

    grid: Grid
    cues: tuple[str, ...]
    stems: int
    width: int
    depth: int  # pairs of LSTMs
    complex_masks: bool

    @property
    def terms(self) -> tuple[str, ...]:
        """Of its filters; see `masks`."""
        return ("mid", *(("side", "cross") if "stereo" in self.cues else ()), *("turn",) * self.complex_masks)


class MaskNet(nn.Module):
    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, sizes = design, [count * design.width for count in FEATURES]
        fine, steps = sizes[0], list(zip(sizes, sizes[1:], STRIDES, strict=False))
        self.inlet = nn.Conv2d(sum(CUES[name].planes for name in design.cues), fine, 3, padding=1)
        self.band_bias = nn.Parameter(torch.zeros(design.grid.bands, fine))
        self.harmonics = nn.ModuleList(_HarmonicSums(fine, 2 * design.width) for _ in range(2))
        self.down = nn.ModuleList(nn.Conv2d(wide, deep, step, step) for wide, deep, step in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(deep, wide, step, step) for wide, deep, step in steps)
        self.encode = nn.ModuleList(nn.Conv2d(size, size, 3, padding=1) for size in sizes[1:-1])
        self.decode = nn.ModuleList(nn.Conv2d(size, size, 3, padding=1) for size in sizes[1:-1])
        self.context = nn.ModuleList(TwoWayLstm(sizes[-1]) for _ in range(2 * design.depth))
        self.blend = nn.Conv2d(fine, fine, 3, padding=1)
        self.outlet = nn.Conv2d(fine, design.stems * len(design.terms) * SUBFRAMES, 1)

    @staticmethod
    def holding(design: Design, weights: Mapping[str, Tensor], like: Tensor) -> "MaskNet":
        """The network with copies of these weights, on the device and in the precision of `like`."""
        with torch.device("meta"):  # which draws no random numbers
            network = MaskNet(design)
        copies = {name: value.to(like, non_blocking=like.is_cuda, copy=True) for name, value in weights.items()}
        network.load_state_dict(copies, assign=True)
        return network

    def forward(self, cues: Tensor) -> dict[str, Tensor]:
        """From (item, plane, frame, band) to masks (item, stem, STFT frame, band), in the precision of the cues."""
        frames = cues.shape[-2]
        planes = _channels_last(pad(cues.to(self.band_bias), (0, 0, 0, frames % 2)))
        combs = _combs(self.design.grid, planes)
        fine = self.harmonics[0](relu_(self.inlet(planes) + self.band_bias.T.unsqueeze(1)), combs)
        middle = self.down[0](fine)
        middle = middle + relu_(self.encode[0](middle))
        coarse = self.down[1](middle)
        coarse = coarse + relu_(self.encode[1](coarse))
        state = self.down[2](coarse).permute(0, 2, 3, 1)
        for lstm in self.context:  # along bands, then frames, and again
            state = lstm(state).transpose(1, 2)
        coarse = coarse + self.up[2](_channels_last(state.permute(0, 3, 1, 2)))
        middle = middle + self.up[1](coarse + relu_(self.decode[1](coarse)))
        fine = fine + self.up[0](middle + relu_(self.decode[0](middle)))
        logits = self.outlet(relu_(self.blend(self.harmonics[1](relu_(fine), combs))))
        logits = logits.contiguous().to(cues)[..., :frames, :].unflatten(1, (self.design.stems, -1, SUBFRAMES))
        terms = logits.permute(2, 0, 1, 4, 3, 5).flatten(3, 4)
        return masks.from_logits(dict(zip(self.design.terms, terms, strict=True)))


class _HarmonicSums(nn.Module):
    """Sums some features over each pitch's harmonics, weighs the pitches, and marks the winners' harmonics."""

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.gather = nn.Conv2d(features, 4, 1)
        self.weigh = nn.Sequential(nn.Conv2d(4, hidden, 3, padding=1), nn.ReLU(), nn.Conv2d(hidden, 2, 3, padding=1))
        self.scatter = nn.Conv2d(4, features, 1, bias=False)

    def forward(self, features: Tensor, combs: Tensor) -> Tensor:
        logits = self.weigh(_channels_last(self.gather(features).contiguous() @ combs[0].mT)).contiguous()
        # The last place stands for no pitch.
        posterior = pad(4 * logits, (0, 1), value=math.log(logits.shape[-1])).softmax(-1)[..., :-1].contiguous()
        marks = torch.cat([posterior @ comb for comb in combs[1:]], 1)
        return features + self.scatter(_channels_last(3 * marks))


class TwoWayLstm(nn.Module):
    """A residual LSTM in both directions along the last but one axis of (item, row, step, feature)."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(features)
        self.lstm = nn.LSTM(features, features // 2, batch_first=True, bidirectional=True)
        self.mix = nn.Linear(features, features)

    def forward(self, state: Tensor) -> Tensor:
        return state + self.mix(self.lstm(self.norm(state).flatten(0, 1))[0]).view(state.shape)


def _channels_last(planes: Tensor) -> Tensor:
    return planes.contiguous(memory_format=torch.channels_last)


@constant
def _combs(grid: Grid, like: Tensor) -> Tensor:
    """(3, pitch, band): a sieve to sum with, and narrow and wide combs to mark with."""
    exact, count = torch.promote_types(like.dtype, torch.float32), round(PITCHES_PER_BAND * grid.bands)
    pitches = LOWEST_HZ * 2 ** (torch.arange(count, dtype=exact, device=like.device) * (OCTAVES / count))
    hertz = torch.arange(grid.bins, dtype=exact, device=like.device) * grid.spacing
    combs = [pitch.combs(pitches, hertz, width * grid.spacing) for width in (0.8, 2.0)]
    return grid.to_bands(torch.stack([pitch.sieve(pitches, hertz, grid.spacing) / 2, *combs])).to(like)
