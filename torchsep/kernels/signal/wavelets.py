"""A complex wavelet packet transform whose bands follow the Bark scale (after Litvin and Cohen 2011).

The packet tree halves a band until it is narrow for its place on that scale. The wavelets are Meyer's, which have
compact spectra, so the tree is applied in one FFT. Only positive frequencies are kept, which makes the coefficients
complex and their power all but invariant to shifts. They form a tight frame.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import power
from torchsep.kernels.signal.bark import critical_bandwidth
from torchsep.kernels.signal.stft import fast_length

BANDS_PER_BARK, MARGIN_FRAMES = 4, 8


@dataclass(frozen=True)
class Packets:
    """Bands are from low to high. A frame is `hop` samples, in which the narrowest band has one coefficient."""

    hop: int  # a power of two
    widths: tuple[int, ...]  # of the bands, in units of rate / (2 hop); each has that many coefficients in a frame

    @staticmethod
    def of(hop: int, sample_rate: float) -> "Packets":
        hop = 2 ** max(1, round(math.log2(hop)))
        unit = sample_rate / (2 * hop)

        def leaves(start: int, width: int) -> list[int]:
            narrow = width * unit <= critical_bandwidth((start + width / 2) * unit) / BANDS_PER_BARK
            half = width // 2
            return [width] if narrow or not half else leaves(start, half) + leaves(start + half, half)

        return Packets(hop, tuple(leaves(0, hop)))

    def analyse(self, signal: Tensor) -> list[Tensor]:
        """(..., sample) to (..., band, frame, width) for each run of equal bands. White noise keeps its power."""
        frames = self._frames(signal.shape[-1])
        spectrum = torch.fft.rfft(signal, frames * self.hop, norm="ortho")
        spectrum = pad(spectrum, (frames * self.hop // 4,) * 2)
        return [
            torch.fft.ifft(spectrum.index_select(-1, bins.flatten()).unflatten(-1, bins.shape) * window, norm="ortho")
            .mul(math.sqrt(2))
            .unflatten(-1, (frames, -1))
            for bins, window in self._runs(frames, signal)
        ]

    def synthesise(self, coefficients: list[Tensor], samples: int) -> Tensor:
        frames, lead = self._frames(samples), self._frames(samples) * self.hop // 4
        spectrum = coefficients[0].new_zeros(*coefficients[0].shape[:-3], 4 * lead + 1)
        for run, (bins, window) in zip(coefficients, self._runs(frames, spectrum.real), strict=True):
            spectra = torch.fft.fft(run.flatten(-2), norm="ortho") * (window / math.sqrt(2))
            for parity in (0, 1):  # only neighbours share bins, so no sum depends on the order of a GPU's threads
                places, values = bins[parity::2].flatten(), spectra[..., parity::2, :].flatten(-2)
                spectrum.index_copy_(-1, places, spectrum.index_select(-1, places) + values)
        return torch.fft.irfft(spectrum[..., lead : 3 * lead + 1], norm="ortho")[..., :samples]

    def powers(self, coefficients: list[Tensor]) -> Tensor:
        """The mean over each frame, (..., frame, band)."""
        return torch.cat([power(run).mean(-1) for run in coefficients], -2).mT

    def masked(self, coefficients: list[Tensor], masks: Tensor) -> list[Tensor]:
        """Under masks (..., frame, band)."""
        runs = masks.mT.split([run.shape[-3] for run in coefficients], -2)
        return [run * mask.unsqueeze(-1) for run, mask in zip(coefficients, runs, strict=True)]

    def _frames(self, samples: int) -> int:
        """With some silence, since the transform is circular."""
        return 4 * fast_length((samples / self.hop + MARGIN_FRAMES) / 4)

    def _runs(self, frames: int, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each run, its bins in the padded spectrum and its windows, (band, coefficient)."""
        unit, lead, done = frames // 2, frames * self.hop // 4, 0
        # Neighbours cross over within half the narrower one's width. At either end, nothing does.
        reaches = [0, *(min(pair) * unit / 2 for pair in itertools.pairwise(self.widths)), 0]
        for width, run in itertools.groupby(self.widths):
            count, size = len(list(run)), width * unit
            offsets = torch.arange(-size // 2, 3 * size // 2, device=like.device)
            starts = sum(self.widths[:done]) * unit + size * torch.arange(count, device=like.device).unsqueeze(-1)
            sides = [(reaches[band], reaches[band + 1]) for band in range(done, done + count)]
            shapes = {
                side: _rise(offsets.to(like), side[0]) * _rise(size - offsets.to(like), side[1]) for side in {*sides}
            }
            done += count
            yield lead + starts + offsets, torch.stack([shapes[side] for side in sides])


def _rise(distance: Tensor, reach: float) -> Tensor:
    """Meyer's edge. Its square and that of its mirror image sum to 1."""
    if not reach:
        return (distance >= 0).to(distance)
    x = ((distance / reach + 1) / 2).clamp(0, 1)
    return torch.sin(math.pi / 2 * x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3))
