"""The short-time Fourier transform, exactly invertible to the first and last sample."""

import bisect
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.constants import constant, uploaded
from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import multiply

Window = Literal["sine", "hann", "hamming"]
_FAST_LENGTHS = sorted(2**a * 3**b * 5**c for a in range(32) for b in range(10) for c in range(7))


def fast_length(least: float) -> int:
    """The shortest length from `least` on that has no prime factor above 5, where FFTs are fast."""
    return _FAST_LENGTHS[bisect.bisect_left(_FAST_LENGTHS, least)]


@dataclass(frozen=True)
class Stft:
    """An STFT in samples. The window has unit energy, so white noise keeps its variance."""

    length: int
    hop: int
    window: Window = "sine"

    @staticmethod
    def near(length: float, overlap: float, window: Window) -> "Stft":
        """The STFT whose length is the nearest multiple of 4 at which FFTs are fast."""
        above = bisect.bisect_left(_FAST_LENGTHS, length / 4)
        size = min((4 * size for size in _FAST_LENGTHS[max(0, above - 1) : above + 1]), key=lambda n: abs(n - length))
        return Stft(size, max(1, int(size * (1 - overlap) + 1e-6)), window)

    @staticmethod
    def lasting(length_ms: float, sample_rate: float, overlap: float = 0.5, window: Window = "sine") -> "Stft":
        return Stft.near(length_ms * sample_rate / 1000, overlap, window)

    @property
    def bins(self) -> int:
        return self.length // 2 + 1

    def frames(self, samples: int) -> int:
        return math.ceil((samples + self.length - self.hop) / self.hop)

    def scaled(self, factor: float, overlap: float | None = None) -> "Stft":
        """The same STFT with a window `factor` times as long, and another overlap if one is given."""
        return Stft.near(self.length * factor, 1 - self.hop / self.length if overlap is None else overlap, self.window)

    def stretched(self, factor: float) -> "Stft":
        """The STFT with the same frames in seconds and bins in hertz, at a sample rate `factor` times as high."""
        length = max(2, 2 * round(self.length * factor / 2))
        return Stft(length, min(length, max(1, round(self.hop * factor))), self.window)

    def analyse(self, signal: Tensor) -> Tensor:
        """(..., sample) to complex (..., frame, freq). Both ends are padded, so every sample is in as many frames."""
        return windowed_spectra(signal, _windows(self, signal).analysis, self.hop, self.frames(signal.shape[-1]))

    def synthesise(self, spectrum: Tensor, samples: int) -> Tensor:
        """(..., frame, freq) to the signal (..., sample) whose STFT is closest to it."""
        return overlap_add(spectrum, _windows(self, spectrum.real).synthesis, self.hop, samples)

    def adjoint(self, spectrum: Tensor, samples: int) -> Tensor:
        """The transpose of `analyse`, up to scale. It is `synthesise` if the squared windows sum to a constant."""
        return overlap_add(spectrum, _windows(self, spectrum.real).adjoint, self.hop, samples)

    def filter(self, signals: Tensor, matrices: Tensor) -> Tensor:
        """The `adjoint` of each point of signals (..., row, sample) times its real (..., row, row, frame, freq)."""
        windows = _windows(self, signals)
        return filtered_signals(signals, matrices, windows.analysis, windows.adjoint, self.hop)


class Windows(NamedTuple):
    analysis: Tensor
    synthesis: Tensor
    adjoint: Tensor


@constant
def _windows(stft: Stft, like: Tensor) -> Windows:
    phase = torch.arange(stft.length, dtype=like.dtype, device="cpu") * (math.pi / stft.length)
    if stft.window == "sine":
        taper = torch.sin(phase + math.pi / 2 / stft.length)
    else:
        pedestal = 0.08 if stft.window == "hamming" else 0.0
        taper = pedestal + (1 - pedestal) * torch.sin(phase).square()
    taper = taper / taper.norm()
    # The sum of squared windows over each sample of a frame.
    period = pad(taper.square(), (0, -stft.length % stft.hop)).view(-1, stft.hop).sum(0)
    envelope = period.repeat(math.ceil(stft.length / stft.hop))[: stft.length]
    return Windows(*(uploaded(window, like) for window in (taper, taper / envelope, taper / envelope.mean())))


@fusable
def windowed_spectra(signal: Tensor, window: Tensor, hop: int, frames: int) -> Tensor:
    """Frame n ends at sample (n + 1) hop."""
    padded = pad(signal, (len(window) - hop, frames * hop - signal.shape[-1]))
    return torch.fft.rfft(padded.unfold(-1, len(window), hop) * window)


@fusable
def overlap_add(spectrum: Tensor, window: Tensor, hop: int, samples: int) -> Tensor:
    frames = torch.fft.irfft(spectrum, len(window)).mul_(window)
    pieces, count, lead = frames.split(hop, -1), frames.shape[-2], len(window) - hop
    signal = frames.new_zeros(*frames.shape[:-2], count + len(pieces) - 1, hop)
    for shift, piece in enumerate(pieces):
        signal[..., shift : shift + count, : piece.shape[-1]] += piece
    return signal.flatten(-2)[..., lead : lead + samples]


@fusable
def filtered_signals(signals: Tensor, matrices: Tensor, analysis: Tensor, synthesis: Tensor, hop: int) -> Tensor:
    spectra = windowed_spectra(signals, analysis, hop, matrices.shape[-2])
    return overlap_add(multiply(matrices, spectra), synthesis, hop, signals.shape[-1])


@fusable
def correlation(cross: Tensor, size: int, reach: int) -> Tensor:
    """The lags from -reach to reach of cross-spectra (..., freq), in a transform of this size."""
    values = torch.fft.irfft(cross.conj(), size, norm="forward") / 2
    return torch.cat([values[..., size - reach :], values[..., : reach + 1]], -1)
