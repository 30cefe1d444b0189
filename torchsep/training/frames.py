"""Pieces of audio as rows of frames: one piece at a time on a CPU, and many in each call on a GPU."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import summed_power
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.runtime.devices import free_bytes
from torchsep.runtime.workers import ahead
from torchsep.training.corpus import Piece, streamed

# A bundle's spectra and their working copies take this many bytes of a GPU for each sample.
BYTES_PER_SAMPLE = 256
# A larger bundle would keep the GPU waiting while it is read.
MOST_SAMPLES = 1 << 24
# Pieces, under their numbers in the corpus.
Bundle = dict[int, Piece]


class Stretch(NamedTuple):
    """Consecutive frames, from one unit of the corpus at one of its pitch shifts."""

    unit: int
    turn: int
    rows: range


class Frames(NamedTuple):
    values: Tensor  # (frame, width)
    stretches: list[Stretch]

    @staticmethod
    def of(values: Tensor, unit: int, turn: int = 0) -> "Frames":
        return Frames(values, [Stretch(unit, turn, range(len(values)))])

    def chosen(self, masks: Sequence[Tensor]) -> "Frames":
        """Only the rows that each stretch's mask, on the CPU, selects. They are then in the stretches' order."""
        rows = [mask.nonzero()[:, 0] + stretch.rows.start for stretch, mask in zip(self.stretches, masks, strict=True)]
        edges = itertools.pairwise(itertools.accumulate(map(len, rows), initial=0))
        stretches = [old._replace(rows=range(*edge)) for old, edge in zip(self.stretches, edges, strict=True)]
        every = torch.equal(index := torch.cat(rows), torch.arange(len(self.values)))
        values = self.values if every else self.values.index_select(0, uploaded(index, self.values))
        return Frames(values, [stretch for stretch in stretches if stretch.rows])


def joined(parts: Sequence[Frames]) -> Frames:
    """With the stretches in the corpus's order."""
    if len(parts) == 1:
        return parts[0]
    offsets = itertools.accumulate((len(part.values) for part in parts), initial=0)
    stretches = [
        Stretch(unit, turn, range(rows.start + offset, rows.stop + offset))
        for part, offset in zip(parts, offsets, strict=False)
        for unit, turn, rows in part.stretches
    ]
    return Frames(torch.cat([part.values for part in parts]), sorted(stretches, key=lambda stretch: stretch[:2]))


def bundles(pieces: Bundle, copies: int, device: torch.device) -> Iterator[Bundle]:
    """For a GPU, other threads read the pieces ahead. Each piece will give this many copies of its frames."""
    if device.type == "cpu":
        yield from ({number: piece} for number, piece in zip(pieces, streamed(pieces.values()), strict=True))
        return
    room, bundle, samples = min(free_bytes(device) / BYTES_PER_SAMPLE / copies, MOST_SAMPLES), Bundle(), 0
    for number, piece in zip(pieces, ahead(Piece.loaded, streamed(pieces.values())), strict=True):
        if bundle and samples + piece.channels.size > room:
            yield bundle
            bundle, samples = {}, 0
        bundle[number], samples = piece, samples + piece.channels.size
    if bundle:
        yield bundle


def spectra(bundle: Bundle, stft: Stft, sample_rate: int, shifts: Sequence[float], like: Tensor) -> Iterator[Frames]:
    """Power (frame, freq) on a model's STFT, averaged over channels, at each pitch shift in semitones.

    The window is fitted to the file and not the file to the window, so nothing is resampled. Bins that the file does
    not reach are zero.
    """
    alike: dict[tuple[int, int], Bundle] = {}
    for number, piece in bundle.items():
        loaded = piece.loaded()
        alike.setdefault((piece.clip.rate, len(loaded.channels)), {})[number] = loaded
    for ((rate, _), pieces), (turn, shift) in itertools.product(alike.items(), enumerate(shifts)):
        ratio = rate * 2 ** (shift / 12) / sample_rate
        stretched = stft.stretched(ratio)
        # Each piece is followed by enough silence that no frame hears two.
        counts = (stretched.frames(piece.stop - piece.start) for piece in pieces.values())
        edges = list(itertools.accumulate(counts, initial=0))
        channels = _staged(list(pieces.values()), [edge * stretched.hop for edge in edges[:-1]], like)
        total = summed_power(stretched.analyse(channel)[:, : stft.bins] for channel in channels)
        total = total.div_(ratio * len(channels))
        rows = itertools.starmap(range, itertools.pairwise(edges))
        stretches = [Stretch(number, turn, own) for number, own in zip(pieces, rows, strict=True)]
        yield Frames(total if total.shape[-1] == stft.bins else pad(total, (0, stft.bins - total.shape[-1])), stretches)


def waveforms(
    bundle: Bundle, sample_rate: int, shifts: Iterable[float], like: Tensor
) -> Iterator[tuple[Tensor, int, int]]:
    """Each piece (channel, sample) at a model's rate and at each pitch shift, with its number and that of the shift."""
    for number, piece in bundle.items():
        channels = _staged([piece.loaded()], [0], like)
        for turn, shift in enumerate(shifts):
            yield resample(channels, piece.clip.rate * 2 ** (shift / 12), sample_rate), number, turn


def _staged(pieces: Sequence[Piece], starts: Sequence[int], like: Tensor) -> Tensor:
    """Loaded pieces in one signal (channel, sample) on the device. From pinned memory, the host need not wait."""
    shape = len(pieces[-1].channels), starts[-1] + pieces[-1].channels.shape[-1]
    staged = torch.empty(shape, dtype=like.dtype, pin_memory=like.is_cuda)
    signal = staged.numpy()
    for piece, (start, stop) in zip(pieces, itertools.pairwise([*starts, shape[1]]), strict=True):
        np.copyto(signal[:, start : start + piece.channels.shape[-1]], piece.channels)
        signal[:, start + piece.channels.shape[-1] : stop] = 0
    return staged.to(like.device, non_blocking=True)
