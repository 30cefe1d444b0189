"""The frames and bands on which the network works. Stored networks depend on every number here."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.signal.stft import Stft

# Runs of bands for every STEP_MS of the window, as (bands, bins in each). They end at 2.25, 3.75, 5.75, 8 and 16 kHz.
# Harmonics are resolved in the first.
STEP_MS, RUNS = 8, ((18, 1), (6, 2), (4, 4), (2, 9), (2, 32))
TOP_HZ = sum(count * width for count, width in RUNS) * 1000 // STEP_MS
# A frame of the grid is this many of the STFT.
SUBFRAMES = 2
OVERLAP = 0.75


@dataclass(frozen=True)
class Grid:
    """A window lasts equally long at every sample rate, so a bin is the same frequency and nothing is resampled."""

    window_ms: int
    top_hz: float  # the network has heard nothing above this

    @property
    def runs(self) -> list[tuple[int, int]]:
        return [(count * self.window_ms // STEP_MS, width) for count, width in RUNS]

    @property
    def bands(self) -> int:
        return sum(count for count, _ in self.runs)

    @property
    def spacing(self) -> float:
        """Of the bins, in hertz."""
        return 1000 / self.window_ms

    @property
    def bins(self) -> int:
        """Those that the network hears."""
        return round(min(self.top_hz, TOP_HZ) / self.spacing)

    def stft(self, sample_rate: float) -> Stft:
        return Stft.lasting(self.window_ms, sample_rate, OVERLAP, "hann")

    def widths(self, like: Tensor) -> Tensor:
        """(band,), in bins."""
        return torch.cat([like.new_full((count,), width) for count, width in self.runs])

    def to_bands(self, values: Tensor) -> Tensor:
        """The means (..., band) of (..., freq). Missing bins count as 0."""
        values, start, parts = values[..., : self.bins], 0, []
        for count, width in self.runs:
            run = values[..., start : start + count * width]
            if missing := -run.shape[-1] % width:
                run = pad(run, (0, missing))
            if width == 2:  # a sum over so short an axis is slow
                run = (run[..., ::2] + run[..., 1::2]) / 2
            elif width > 2:
                run = run.unflatten(-1, (run.shape[-1] // width, width)).mean(-1)
            parts.append(run)
            start += count * width
        found = torch.cat(parts, -1)
        return found if found.shape[-1] == self.bands else pad(found, (0, self.bands - found.shape[-1]))

    def to_bins(self, values: Tensor, bins: int) -> Tensor:
        """Each of (..., band) repeated over its bins. The highest one that is heard stands for all above it."""
        runs = zip(values.split([count for count, _ in self.runs], -1), self.runs, strict=True)
        wide = torch.cat([run.unsqueeze(-1).expand(*run.shape, width).flatten(-2) for run, (_, width) in runs], -1)
        wide = wide[..., : min(bins, self.bins)]
        return torch.cat([wide, wide[..., -1:].expand(*wide.shape[:-1], bins - wide.shape[-1])], -1)


def paired(values: Tensor) -> Tensor:
    """The STFT's (..., frame, band) as the grid's (..., frame, subframe, band), padded with zeros."""
    return pad(values, (0, 0, 0, -values.shape[-2] % SUBFRAMES)).unflatten(-2, (-1, SUBFRAMES))
