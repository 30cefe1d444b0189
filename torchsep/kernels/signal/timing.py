"""The offset and the drift between two recordings (sample,) of one sound, and reading one at the other's times."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import power
from torchsep.kernels.signal.stft import Stft, fast_length

# Frames for whitening, and for cross-spectra, in samples at the 8 kHz that the search takes.
WHITENING, FRAMES = Stft(256, 128), Stft(1024, 512, "hann")
# Cross-spectra are summed over this many frames, and the clearest so many of those segments are compared.
SEGMENT_FRAMES, SEGMENTS, UPSAMPLING = 4, 96, 8
OVERSAMPLING = 4


class Match(NamedTuple):
    lag: float  # samples by which the second is late
    strength: float  # in standard deviations of chance


def whitened(signal: Tensor) -> Tensor:
    """With one magnitude at every audible point, and a power of 1 if all are."""
    spectrum = WHITENING.analyse(signal)
    powers = power(spectrum)
    floor = 1e-2 * powers.mean(0) + 1e-6 * powers.mean() + torch.finfo(powers.dtype).tiny
    return WHITENING.synthesise(spectrum * (powers + floor).rsqrt(), len(signal))


def matches(piece: Tensor, signal: Tensor) -> Tensor:
    """How well a whitened piece fits a whitened signal at each start from 1 - len(piece) on, in standard deviations."""
    count, size = len(piece) + len(signal) - 1, fast_length(len(piece) + len(signal))
    values = torch.fft.irfft(torch.fft.rfft(signal, size) * torch.fft.rfft(piece.flip(0), size), size)[:count]
    return values.abs() / piece.norm().clamp_min(1)


def cross_spectra(first: Tensor, second: Tensor) -> Tensor:
    """The phases between them in each segment, (segment, freq), as long as they are steady."""
    cross = FRAMES.analyse(first) * FRAMES.analyse(second).conj()
    sizes = cross.abs()
    cross = pad(
        cross / (sizes + 1e-2 * sizes.mean(0) + 1e-6 * sizes.mean() + 1e-30), (0, 0, 0, -len(cross) % SEGMENT_FRAMES)
    )
    return cross.unflatten(0, (-1, SEGMENT_FRAMES)).mean(1)


def coherence(first: Tensor, second: Tensor) -> float:
    """How steady the phases between two signals in step are: about 1 by chance, and more if they share any sound."""
    cross = cross_spectra(first, second)[:, 1:]
    return float((power(cross.sum(0)) / power(cross).sum(0).clamp_min(1e-30)).mean())


def drift(cross: Tensor, most: float) -> tuple[float, float]:
    """By what share, up to `most`, the lag in these cross-spectra grows; and the evidence for that over that for none.

    Two moments at which one source sounds have the same phases, but for the drift between them. Only close matches
    count, since a change of talker shifts the phases too.
    """
    chosen = power(cross).sum(-1).topk(min(SEGMENTS, len(cross))).indices.sort().values
    early, late = chosen[torch.triu_indices(len(chosen), len(chosen), 1)]
    gaps = (late - early) * (SEGMENT_FRAMES * FRAMES.hop)
    if not len(gaps) or not cross.any():
        return 0.0, 1.0
    unit = torch.nn.functional.normalize(cross, dim=-1)
    size, steps = FRAMES.length * UPSAMPLING, math.ceil(2 * most * int(gaps.max()) * UPSAMPLING) + 1
    shares = torch.arange(-steps, steps + 1, dtype=cross.real.dtype) * (most / steps)
    evidence = torch.zeros_like(shares)
    for some in torch.arange(len(gaps)).split(256):
        likeness = torch.fft.irfft(unit[early[some]] * unit[late[some]].conj(), size, norm="forward") / 2
        places = gaps[some, None] * shares * UPSAMPLING
        below, above = (likeness.gather(-1, (places.floor().long() + step) % size) for step in (0, 1))
        evidence += torch.lerp(below, above, places - places.floor()).clamp_min(0).pow(4).sum(0)
    best = int(evidence.argmax())
    return (_vertex(evidence, best) - steps) * most / steps, float(evidence[best] / evidence[steps].clamp_min(1e-30))


def centre(cross: Tensor) -> Match:
    """The lag of the strongest source in these cross-spectra, with either polarity."""
    size = FRAMES.length * UPSAMPLING
    values = torch.fft.irfft(cross.sum(0).conj(), size).abs().roll(size // 2)
    best = int(values.argmax())
    return Match(
        (_vertex(values, best) - size // 2) / UPSAMPLING,
        float(values[best] / values.square().mean().sqrt().clamp_min(1e-30)),
    )


def interpolated(signal: Tensor, places: Tensor, band: float) -> Tensor:
    """(..., sample) at fractional `places`, which keep clear of its ends. `band` is the share of its band to keep."""
    size = 2 * fast_length(signal.shape[-1] / 2)
    spectrum = torch.fft.rfft(signal, size)
    if band < 1:
        fall = (1 - torch.linspace(0, 1 / band, spectrum.shape[-1])).div(0.04).clamp(0, 1)
        spectrum *= (fall * (math.pi / 2)).sin().square()
    dense = torch.fft.irfft(spectrum, OVERSAMPLING * size) * OVERSAMPLING
    index, x = (OVERSAMPLING * places).floor().long(), (OVERSAMPLING * places).frac().to(signal.dtype)
    # Lagrange's cubic through the four nearest.
    weights = (
        -x * (x - 1) * (x - 2) / 6,
        (x + 1) * (x - 1) * (x - 2) / 2,
        -(x + 1) * x * (x - 2) / 2,
        (x + 1) * x * (x - 1) / 6,
    )
    return torch.stack([dense.index_select(-1, index + step) * weight for step, weight in enumerate(weights, -1)]).sum(
        0
    )


def _vertex(values: Tensor, index: int) -> float:
    """Where the parabola through a peak and its neighbours is highest."""
    if not 0 < index < len(values) - 1:
        return index
    before, peak, after = values[index - 1 : index + 2].tolist()
    return index + (after - before) / (2 * (2 * peak - before - after) or 1)
