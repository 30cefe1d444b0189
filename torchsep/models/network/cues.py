"""What the network is shown: planes (..., frame, band) of about unit size. Stored networks depend on every number."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.parallel import lazy
from torchsep.kernels.planes import FLOOR, power, sounding, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.voice import pitch, repetition
from torchsep.kernels.voice.hpss import unsteady_part
from torchsep.models.network.grid import SUBFRAMES, Grid, paired

# Floors that keep a codec's losses out of the cues. QUIET is relative to the excerpt's mean power. NARROW is for the
# side channel, relative to the power at the same point.
QUIET, NARROW = 1e-6, 1e-3
# The level is that of the sound if it were spread over this band, so that it does not depend on the sample rate.
LEVEL_HZ = 8000
PHASE_HZ, STEADY_HZ = 8000, 5000
# Long windows under which held notes are lines: milliseconds, and the medians' frames and bins.
LONG_WINDOWS = ((256, 9, 9), (512, 5, 15))


class Bands:
    """An excerpt's spectrum (..., channel, frame, freq) of mid and sides, at the network's level and on its bands."""

    def __init__(self, spectrum: Tensor, grid: Grid) -> None:
        spectrum = spectrum[..., : grid.bins]
        mid, *sides = spectrum.unbind(-3)
        powers = [power(mid), *([summed_power(sides)] if sides else [])]
        total = sum(part.sum(-1, keepdim=True).mean(-2, keepdim=True) for part in powers)
        self.grid, self.spectrum = grid, spectrum
        self.scale = 1 / (total * (grid.spacing / LEVEL_HZ) + FLOOR)  # of powers, (..., 1, 1)
        self.fine = powers[0] * self.scale
        self.mid = grid.to_bands(self.fine)
        self.side = self.in_bands(powers[1]) if sides else torch.zeros_like(self.mid)
        # Only stereo has one side, whose sign means left or right.
        cross = mid * sides[0].conj() if len(sides) == 1 else None
        self.in_phase = torch.zeros_like(self.mid) if cross is None else self.in_bands(cross.real)
        self.out_of_phase = torch.zeros_like(self.mid) if cross is None else self.in_bands(cross.imag)

    def in_bands(self, powers: Tensor) -> Tensor:
        return self.grid.to_bands(powers).mul_(self.scale)

    @lazy
    def energy(self) -> Tensor:
        """Of all channels, on the grid's frames."""
        return _gridded(self.mid + self.side)

    def against_band(self, values: Tensor) -> Tensor:
        """Less each band's mean, in which digital silence has no part."""
        live = sounding(self.energy).unsqueeze(-1)
        return values - (values * live).sum(-2, keepdim=True) / live.sum(-2, keepdim=True).clamp_min(1)


def _gridded(values: Tensor) -> Tensor:
    return torch.add(*paired(values).unbind(-2)) / SUBFRAMES


def _level(bands: Bands) -> list[Tensor]:
    """In each subframe, and against the band's mean."""
    levels = (paired(bands.mid + bands.side) + QUIET).log() / 3 + 1.5
    return [*levels.unbind(-2), bands.against_band((bands.energy + QUIET).log()) / 2]


def _stereo(bands: Bands) -> list[Tensor]:
    """The sides against the mid, that against the band's mean, and the two parts of their correlation."""
    mid, side, least = _gridded(bands.mid) + QUIET, _gridded(bands.side), NARROW * (bands.energy + QUIET)
    width = ((side + least) / (mid + least)).log()
    norm = 1.5 * (mid * (side + least)).rsqrt()
    correlation = (_gridded(part) * norm for part in (bands.in_phase, bands.out_of_phase))
    return [width / 2.5 + 1, bands.against_band(width) / 2, *correlation]


def _phases(bands: Bands) -> list[Tensor]:
    """In each subframe: each partial's steadiness, glide and exact frequency, and where in the window it lies."""
    bins = round(PHASE_HZ / bands.grid.spacing)
    unit = bands.spectrum[..., 0, :, :bins] * (bands.scale / (bands.fine[..., :bins] + QUIET)).sqrt()
    # In a hop, the phase at the centre of bin k advances by k quarter turns.
    advance = torch.arange(unit.shape[-1], device=unit.device).remainder(4).to(bands.fine) * (-math.pi / 2)
    offset = pad(unit[..., 1:, :] * unit[..., :-1, :].conj(), (0, 0, 1, 0)) * torch.polar(advance * 0 + 1, advance)
    curvature, delay = pitch.phase_curvature(unit), pad(unit[..., 1:] * unit[..., :-1].conj(), (1, 0))
    planes = curvature.real, curvature.imag, offset.imag, delay.real, delay.imag
    return [half for plane in planes for half in paired(1.5 * bands.grid.to_bands(plane)).unbind(-2)]


def _repetition(bands: Bands) -> list[Tensor]:
    """What is left by the median of the most similar frames, and by the peaks of the 2-D transform."""
    magnitude, least = bands.energy.sqrt(), QUIET**0.5
    similar = repetition.median_of_frames(magnitude, repetition.similar_frames(magnitude.sqrt(), 9, 16))
    models = similar, repetition.periodic_part(magnitude, 15)
    return [3 * repetition.remainder_share(magnitude + least, model + least) - 1 for model in models]


def _steadiness(bands: Bands) -> list[Tensor]:
    """The share of the mid that is no held note, under each long window."""
    bins, frames = round(STEADY_HZ / bands.grid.spacing), bands.spectrum.shape[-2]
    low, spectrum = bands.grid.stft(2 * STEADY_HZ), bands.spectrum[..., 0, :, :bins]
    signal = low.synthesise(pad(spectrum, (0, low.bins - spectrum.shape[-1])), (frames - 3) * low.hop)
    planes, mid = [], _gridded(bands.mid) + QUIET
    for length_ms, *sizes in LONG_WINDOWS:
        unsteady = unsteady_part(signal, Stft.lasting(length_ms, 2 * STEADY_HZ, 0.75, "hann"), None, *sizes)
        share = _gridded(bands.in_bands(power(low.analyse(unsteady)))) / mid
        planes.append(3 * share.sqrt().clamp_max(1.5) - 1)
    return planes


class Cue(NamedTuple):
    planes: int
    find: Callable[[Bands], list[Tensor]]


CueName = Literal["level", "stereo", "phases", "repetition", "steadiness"]
CUES = {
    "level": Cue(3, _level),
    "stereo": Cue(4, _stereo),
    "phases": Cue(10, _phases),
    "repetition": Cue(2, _repetition),
    "steadiness": Cue(2, _steadiness),
}


def find_cues(bands: Bands, names: Sequence[str]) -> Tensor:
    """(..., plane, frame, band)"""
    return torch.stack([plane for name in names for plane in CUES[name].find(bands)], -3)
