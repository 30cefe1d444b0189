"""The first network's cues to a voice, as planes on one grid of frames and bands."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.parallel import together
from torchsep.kernels.planes import FLOOR, power, sounding
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.voice import centre, pitch, repetition
from torchsep.kernels.voice.hpss import percussive_share
from torchsep.kernels.voice.rpca import low_rank_part
from torchsep.models.network.grid import paired
from torchsep.models.voice.melody import follow_melody, hertz_of, melody_stft

# Stored networks depend on every number in this file, and on those in `melody`.
RATE = 16_000
STFT = melody_stft(RATE)
# Runs of bands, as (bands, bins in each): single bins up to 2.5 kHz, where harmonics are resolved, then wider.
BANDS = ((160, 1), (64, 2), (32, 7))
CUES = (
    *("early level", "late level", "level in its band"),
    *("width", "width in its band", "panned"),
    *("repet-sim", "ft2d", "rpca", "hpss", "hpss 256 ms", "hpss 512 ms"),
    *("melody", "steadiness", "glide", "frequency offset"),
)
# Floors that keep a codec's losses out of the cues. QUIET is relative to the excerpt's mean power. NARROW is for the
# side channel, relative to the power at the same point.
QUIET, NARROW = 1e-5, 1e-3
MELODY_THRESHOLD, HARMONIC_BINS = 4.0, 1.3


@dataclass(frozen=True)
class MidSide:
    """An excerpt of mean power 1, turned so that its first channel is the centre."""

    basis: Tensor  # (..., channel, channel)
    level: Tensor  # (..., 1, 1)
    mid: Tensor  # (..., sample)
    spectrum: Tensor  # (..., channel, frame, freq)
    stft: Stft

    @staticmethod
    def of(waveform: Tensor, stft: Stft = STFT) -> "MidSide":
        """For (..., channel, sample). Any offset is left out."""
        centred = waveform - waveform.mean(-1, keepdim=True)
        level = centred.square().sum(-2, keepdim=True).mean(-1, keepdim=True).clamp_min(FLOOR).sqrt()
        centred = centred / level
        basis = centre.basis(centre.centre_direction(centred))
        turned = basis.mT @ centred
        return MidSide(basis, level, turned[..., 0, :], stft.analyse(turned), stft)

    def masked(self, masks: Tensor) -> Tensor:
        """The waveform (..., channel, sample) under masks (..., 2, frame, band) for the mid and the sides."""
        channels, frames = self.spectrum.shape[-3:-1]
        masks = to_bins(masks[..., :frames, :])
        masks = masks.index_select(-3, torch.arange(channels, device=masks.device).clamp_max(1))
        return self.basis @ self.stft.synthesise(self.spectrum * masks, self.mid.shape[-1]) * self.level


def to_bands(values: Tensor) -> Tensor:
    """The means (..., band) of (..., freq). Missing bins count as 0, and the one at half the rate is dropped."""
    sizes = [count * width for count, width in BANDS]
    runs = pad(values, (0, sum(sizes) - values.shape[-1])).split(sizes, -1)
    return torch.cat([run.unflatten(-1, shape).mean(-1) for run, shape in zip(runs, BANDS, strict=True)], -1)


def to_bins(values: Tensor) -> Tensor:
    """Each of (..., band) repeated over its bins."""
    runs = values.split([count for count, _ in BANDS], -1)
    wide = [
        run.unsqueeze(-1).expand(*run.shape, width).flatten(-2) for run, (_, width) in zip(runs, BANDS, strict=True)
    ]
    return torch.cat([*wide, values[..., -1:]], -1)


def find_cues(excerpt: MidSide) -> Tensor:
    """(..., cue, frame, band) in the order of CUES, each of about unit size."""
    mid, sides = excerpt.spectrum[..., 0, :, :], excerpt.spectrum[..., 1:, :, :]
    fine = power(mid)
    powers = paired(to_bands(fine))
    energy = powers.mean(-2)
    level, magnitude = (energy + QUIET).log(), energy.sqrt()

    def gridded(values: Tensor) -> Tensor:
        return paired(to_bands(values)).mean(-2)

    heard = sounding(energy).unsqueeze(-1)

    def against_band(values: Tensor) -> Tensor:
        """Digital silence has no part in a band's mean."""
        return values - (values * heard).sum(-2, keepdim=True) / heard.sum(-2, keepdim=True).clamp_min(1)

    side = gridded(power(sides).sum(-3))
    width = ((side + NARROW * (energy + QUIET)) / (energy + NARROW * side + QUIET)).log()
    in_phase = gridded((sides * mid.conj().unsqueeze(-3)).real).square().sum(-3)
    melody, *models = together(
        lambda: follow_melody(excerpt.mid, RATE, MELODY_THRESHOLD, None, gate=False),
        lambda: repetition.median_of_frames(magnitude, repetition.similar_frames(magnitude.sqrt(), 9, 16)),
        lambda: repetition.periodic_part(magnitude, 15),
        lambda: low_rank_part(magnitude, 1.0, 4, 2.5),
    )
    combs = pitch.combs(melody.pitches, hertz_of(STFT, RATE, energy), HARMONIC_BINS * RATE / STFT.length)
    shares = [
        in_phase / ((energy + QUIET) * (side + NARROW * energy + QUIET)),
        *(repetition.remainder_share(magnitude + QUIET**0.5, model + QUIET**0.5) for model in models),
        percussive_share(magnitude + QUIET**0.5, 9, 9),
        *((gridded(part.square()) / (energy + QUIET)).sqrt().clamp_max(1.5) for part in melody.unsteady),
        paired(melody.posterior).mean(-2) @ to_bands(combs),
    ]
    unit = mid * (fine + QUIET).rsqrt()
    curvature = pitch.phase_curvature(unit)
    advance = torch.arange(mid.shape[-1], device=mid.device) * STFT.hop % STFT.length * (2 * math.pi / STFT.length)
    offset = pad(unit[..., 1:, :] * unit[..., :-1, :].conj(), (0, 0, 1, 0)) * torch.exp(-1j * advance.to(energy))
    planes = [
        *((powers + QUIET).log() / 3 + 1).unbind(-2),
        against_band(level) / 2,
        width / 2.5 + 1,
        against_band(width) / 2,
        *(3 * share - 1 for share in shares),
        *(2 * gridded(part) for part in (curvature.real, curvature.imag, offset.imag)),
    ]
    return torch.stack(planes, -3)
