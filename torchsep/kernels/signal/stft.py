"""The short-time Fourier transform, exactly invertible to the first and last sample."""

import bisect
import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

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
        lead = self.length - self.hop
        tail = lead + -(signal.shape[-1] + lead) % self.hop
        frames = pad(signal, (lead, tail)).unfold(-1, self.length, self.hop)
        return torch.fft.rfft(frames * self._taper(signal))

    def synthesise(self, spectrum: Tensor, samples: int) -> Tensor:
        """(..., frame, freq) to the signal (..., sample) whose STFT is closest to it."""
        return self._overlap_add(spectrum, samples, self._envelope(spectrum.real))

    def adjoint(self, spectrum: Tensor, samples: int) -> Tensor:
        """The transpose of `analyse`, up to scale. It is `synthesise` if the squared windows sum to a constant."""
        return self._overlap_add(spectrum, samples, self._envelope(spectrum.real).mean())

    def _taper(self, like: Tensor) -> Tensor:
        phase = torch.arange(self.length, dtype=like.dtype, device=like.device) * (math.pi / self.length)
        if self.window == "sine":
            taper = torch.sin(phase + math.pi / 2 / self.length)
        else:
            pedestal = 0.08 if self.window == "hamming" else 0.0
            taper = pedestal + (1 - pedestal) * torch.sin(phase).square()
        return taper / taper.norm()

    def _envelope(self, like: Tensor) -> Tensor:
        """The sum of squared windows over each sample of a frame, (length,)."""
        period = pad(self._taper(like).square(), (0, -self.length % self.hop)).view(-1, self.hop).sum(0)
        return period.repeat(math.ceil(self.length / self.hop))[: self.length]

    def _overlap_add(self, spectrum: Tensor, samples: int, envelope: Tensor) -> Tensor:
        frames = torch.fft.irfft(spectrum, self.length).mul_(self._taper(envelope) / envelope)
        pieces, count = frames.split(self.hop, -1), frames.shape[-2]
        signal = frames.new_zeros(*frames.shape[:-2], count + len(pieces) - 1, self.hop)
        for shift, piece in enumerate(pieces):
            signal[..., shift : shift + count, : piece.shape[-1]] += piece
        lead = self.length - self.hop
        return signal.flatten(-2)[..., lead : lead + samples]
