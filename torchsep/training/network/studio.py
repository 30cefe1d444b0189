"""What a studio or a room does to a track, with random settings.

Filters are frequency responses for one FFT of the whole scene, so a tail wraps round as if from an earlier bar.
"""

import io
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.kernels.constants import uploaded
from torchsep.kernels.parallel import lazy
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.kernels.signal.stft import fast_length
from torchsep.training.network.excerpts import Excerpts, Place
from torchsep.training.network.tracks import StemFile

KNOTS_HZ = np.geomspace(30, 16_000, 14)
CONTROL_SECONDS, CURVE_POINTS = 0.008, 4097
MP3_RATES = (8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)


class TrainingScene(NamedTuple):
    mixture: Tensor  # (channel, sample)
    stems: Tensor  # (stem, channel, sample)
    # Stems that are known only as a sum. That is in the place of the first, and the others are silent.
    joined: tuple[int, ...] = ()


def gain(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def at_unit_power(waveform: Tensor, least: float = FLOOR) -> Tensor:
    return waveform * waveform.square().mean().clamp_min(least).rsqrt()


def stretched(values: Tensor, length: int) -> Tensor:
    return interpolate(values[None, None], length, mode="linear", align_corners=True)[0, 0]


def placed(signal: Tensor, width: float, pan: float) -> Tensor:
    """(2, ...) of one or two channels, with the sides `width` times as strong, and moved from -1, the left, to 1."""
    left, right = (2**0.5 * side((pan + 1) * math.pi / 4) for side in (math.cos, math.sin))
    own, other = ((1 + width) / 2, (1 - width) / 2) if len(signal) > 1 else (1, 0)
    rows = [(left * own, left * other), (right * other, right * own)] if len(signal) > 1 else [(left,), (right,)]
    return torch.stack([(signal[0] * row[0]).add_(signal[-1], alpha=sum(row[1:])) for row in rows])


@dataclass(frozen=True)
class Studio:
    """The making of one scene. Waveforms are (channel, sample), and spectra (channel, freq) keep their power."""

    excerpts: Excerpts
    rate: int
    seconds: int
    rng: Generator
    like: Tensor

    @property
    def samples(self) -> int:
        return self.seconds * self.rate

    @property
    def bins(self) -> int:
        return self.samples // 2 + 1

    @lazy
    def hertz(self) -> np.ndarray:
        """The points at which responses are drawn."""
        return np.linspace(0, self.rate / 2, CURVE_POINTS)

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def noise(self, *shape: int) -> Tensor:
        return uploaded(torch.from_numpy(self.rng.standard_normal(shape, np.float32)), self.like)

    def read(self, track: StemFile, place: Place, semitones: float) -> Tensor:
        """As much of a track as lasts the scene once it is played this much higher."""
        speed = fast_length(1000 * 2 ** (semitones / 12)) / 1000
        samples = fast_length(self.seconds * track.clip.rate * speed)
        return uploaded(self.excerpts.read(track, place, samples), self.like)

    def spectrum(self, waveform: Tensor) -> Tensor:
        """Of a waveform of any length, played so that it lasts the scene.

        If it ends below half the rate, copies of its top go on upwards, fading as consonants and overtones do.
        """
        found = torch.fft.rfft(waveform, norm="forward")[..., : self.bins]
        edge = int(0.92 * found.shape[-1])
        if found.shape[-1] > 0.8 * self.bins:
            return pad(found, (0, self.bins - found.shape[-1]))
        block = found[..., int(self.rng.uniform(0.6, 0.8) * edge) : edge]
        copies = block.repeat(1, math.ceil((self.bins - edge) / block.shape[-1]))[..., : self.bins - edge]
        fade = torch.linspace(1, self.bins / edge, self.bins - edge, dtype=self.like.dtype, device=self.like.device)
        return torch.cat([found[..., :edge], copies * fade ** -self.rng.uniform(0.5, 5)], -1)

    def waveform(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft(spectrum, self.samples, norm="forward")

    def response(self, curve: np.ndarray) -> Tensor:
        """(freq,) of gains at `hertz`."""
        return stretched(uploaded(torch.from_numpy(curve), self.like), self.bins)

    def tone(self, spread_db: float, low_cut_hz: float) -> np.ndarray:
        """The gains at `hertz` of a smooth random equaliser."""
        tilt = self.rng.normal(0, spread_db) * np.linspace(-1, 1, len(KNOTS_HZ))
        decibels = np.interp(self.hertz, KNOTS_HZ, self.rng.normal(0, spread_db, len(KNOTS_HZ)) + tilt)
        return np.asarray(10 ** (decibels / 20) * (self.high_pass(low_cut_hz) if low_cut_hz else 1))

    def high_pass(self, corner_hz: float, order: float = 2) -> np.ndarray:
        return np.asarray((1 + (corner_hz / (self.hertz + 1e-3)) ** (2 * order)) ** -0.5)

    def low_pass(self, corner_hz: float, order: float = 2) -> np.ndarray:
        return np.asarray((1 + (self.hertz / corner_hz) ** (2 * order)) ** -0.5)

    def tail(self, channels: int, shortest: float, longest: float) -> Tensor:
        """The response (channel, freq) of unit power of a room without its direct path. Its highs die sooner."""
        decay, delay = self.between(shortest, longest), round(self.between(0.002, 0.06) * self.rate)
        length, span = round(0.7 * decay * self.rate), max(1, self.rate // 4000)
        time = torch.arange(length, dtype=self.like.dtype, device=self.like.device) * (-6.9 / decay / self.rate)
        noise = self.noise(channels, length + span - 1)
        tail = noise.unfold(-1, span, 1).sum(-1) * time.exp() + noise[:, :length] * (time / self.between(0.3, 1)).exp()
        tail += self.rng.uniform(0, 0.6) * tail.flip(0)
        response = torch.fft.rfft(pad(at_unit_power(tail) / length**0.5, (delay, 0)), self.samples)
        return response * self.response(self.tone(2, self.rng.uniform(50, 300)) / 2)

    def echoes(self, shortest: float, longest: float, wet_db: float) -> Tensor:
        """The response (2, freq) of a delay with feedback. Short ones that differ between the channels widen."""
        response = np.zeros((2, self.samples), np.float32)
        delays = (self.rng.uniform(shortest, longest, self.rng.integers(1, 3)) * self.rate).astype(int)
        feedback, response[:, 0] = self.rng.uniform(0, 0.5), 1
        for repeat in range(4):
            response[[0, 1], (repeat + 1) * delays] += gain(wet_db) * feedback**repeat
        return torch.fft.rfft(uploaded(torch.from_numpy(response), self.like))

    def compressor(self, waveform: Tensor) -> Tensor:
        """The gain (sample,) that evens out whatever is louder than a threshold."""
        step = round(CONTROL_SECONDS * self.rate)
        level = waveform[..., : waveform.shape[-1] // step * step].unflatten(-1, (-1, step)).square().mean(-1).mean(0)
        level = smooth(level, self.rng.uniform(4, 30))
        excess = level / (level.mean() * gain(self.rng.uniform(-30, 0)) + FLOOR)
        return stretched((1 + excess) ** (-self.rng.uniform(0.3, 0.85) / 2), waveform.shape[-1])

    def entrance(self, samples: int) -> Tensor:
        """The gain (sample,) of a sound that starts or stops within the scene."""
        time = np.linspace(0, self.seconds, 100 * self.seconds)
        edge = self.rng.choice([-20, 20]) * (time - self.rng.uniform(0.2, 0.8) * self.seconds)
        return stretched(uploaded(torch.from_numpy((edge + 0.5).clip(0, 1)), self.like), samples)

    def through_mp3(self, waveform: Tensor) -> Tensor:
        if self.rate not in MP3_RATES:
            return waveform
        file, peak = io.BytesIO(), 1.1 * waveform.abs().max().clamp_min(FLOOR)
        soundfile.write(file, (waveform / peak).T.cpu().numpy(), self.rate, format="MP3")
        file.seek(0)
        decoded = torch.from_numpy(soundfile.read(file, always_2d=True)[0].T).to(waveform) * peak
        return pad(decoded, (0, waveform.shape[-1] - decoded.shape[-1]))


def at_unit_spectrum(spectrum: Tensor) -> Tensor:
    """The spectrum (channel, freq) whose waveform has a mean power of 1."""
    return spectrum * (torch.view_as_real(spectrum).square().sum() * (2 / len(spectrum))).clamp_min(FLOOR).rsqrt()
