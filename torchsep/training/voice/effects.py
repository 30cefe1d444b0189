"""What a studio does to a track, with random settings. Waveforms are (channel, sample) in stereo at RATE.

Filters are frequency responses for one FFT of the whole excerpt, so a tail wraps round as if from an earlier bar.
"""

import io
import math

import numpy as np
import soundfile
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.models.voice.cues import RATE

KNOTS_HZ = np.geomspace(50, RATE / 2, 11)
CONTROL_SAMPLES = 128


def gain(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def at_unit_power(waveform: Tensor) -> Tensor:
    return waveform / waveform.square().mean().clamp_min(FLOOR**2).sqrt()


def equaliser(spread_db: float, low_cut_hz: float, rng: Generator, like: Tensor) -> Tensor:
    """A smooth random response (freq,) for the spectrum `like`."""
    hertz = np.linspace(0, RATE / 2, 1025)
    decibels = rng.normal(0, spread_db, len(KNOTS_HZ)) + rng.normal(0, spread_db) * np.linspace(-1, 1, len(KNOTS_HZ))
    curve = 10 ** (np.interp(hertz, KNOTS_HZ, decibels) / 20) * hertz**2 / np.hypot(hertz**2, low_cut_hz**2)
    return _stretched(torch.from_numpy(curve).to(like.real), like.shape[-1])


def softening(rng: Generator, like: Tensor) -> Tensor:
    """A response (freq,) that weakens the upper harmonics, as quiet singing and falsetto do."""
    hertz = torch.linspace(0, RATE / 2, like.shape[-1], dtype=like.real.dtype, device=like.device)
    return (1 + (hertz / rng.uniform(250, 900)).square()) ** -rng.uniform(0.2, 0.9) + rng.uniform(0.02, 0.15)


def placed(spectrum: Tensor, width: float, pan: float) -> Tensor:
    """With the sides `width` times as strong, and moved from -1, the left, to 1."""
    angle = (pan + 1) * math.pi / 4
    gains = spectrum.real.new_tensor([[math.cos(angle)], [math.sin(angle)]]) * 2**0.5
    mid = (spectrum[0] + spectrum[1]) / 2
    return (mid + width * (spectrum - mid)) * gains


def reverberation(wet_db: float, rng: Generator, like: Tensor) -> Tensor:
    """The response (2, freq) of a direct path and a diffuse tail, whose highs die sooner."""
    decay, delay = math.exp(rng.uniform(math.log(0.25), math.log(2.8))), round(rng.uniform(0.003, 0.06) * RATE)
    time = np.arange(round(0.7 * decay * RATE)) / RATE
    noise = rng.standard_normal((2, len(time) + 3))
    dull = noise[:, 3:] + noise[:, 2:-1] + noise[:, 1:-2] + noise[:, :-3]
    tail = dull * 1e-3 ** (time / decay) + noise[:, 3:] * 1e-3 ** (time / decay / rng.uniform(0.3, 1))
    tail += rng.uniform(0, 0.6) * tail[::-1]
    late = pad(torch.from_numpy(tail * (2 / np.square(tail).sum()) ** 0.5).to(like.real), (delay, 0))
    wet = torch.fft.rfft(late, 2 * like.shape[-1] - 2) * equaliser(2, rng.uniform(50, 300), rng, like)
    return 1 + gain(wet_db) / 1.8 * wet


def echoes(shortest: float, longest: float, wet_db: float, rng: Generator, like: Tensor) -> Tensor:
    """The response (2, freq) of a delay with feedback. Short ones that differ between the channels widen a sound."""
    response = np.zeros((2, 2 * like.shape[-1] - 2))
    delays = (rng.uniform(shortest, longest, rng.integers(1, 3)) * RATE).astype(int)
    feedback, response[:, 0] = rng.uniform(0, 0.5), 1
    for repeat in range(4):
        response[[0, 1], (repeat + 1) * delays] += gain(wet_db) * feedback**repeat
    return torch.fft.rfft(torch.from_numpy(response).to(like.real))


def compressor(waveform: Tensor, rng: Generator) -> Tensor:
    """The gain (sample,) that evens out whatever is louder than a threshold."""
    level = smooth(waveform.square().mean(0).unflatten(-1, (-1, CONTROL_SAMPLES)).mean(-1), rng.uniform(4, 30))
    excess = level / (level.mean() * gain(rng.uniform(-30, 0)) + FLOOR)
    return _stretched((1 + excess) ** (-rng.uniform(0.3, 0.85) / 2), waveform.shape[-1])


def through_mp3(waveform: Tensor) -> Tensor:
    file, peak = io.BytesIO(), 1.1 * waveform.abs().max().clamp_min(FLOOR)
    soundfile.write(file, (waveform / peak).T.cpu().numpy(), RATE, format="MP3")
    file.seek(0)
    decoded = torch.from_numpy(soundfile.read(file)[0].T).to(waveform) * peak
    return pad(decoded, (0, waveform.shape[-1] - decoded.shape[-1]))


def _stretched(values: Tensor, length: int) -> Tensor:
    return interpolate(values[None, None], length, mode="linear")[0, 0]
