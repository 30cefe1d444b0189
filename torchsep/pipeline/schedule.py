"""Cutting a batch into groups and a long recording into overlapping blocks, and joining what the blocks give."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.parallel import lazy
from torchsep.runtime.devices import free_bytes

# A recording of up to this many blocks stays whole: it takes no more memory than two workers do.
WHOLE = 2.5
# Neighbours share this much of a block, within these bounds in seconds.
OVERLAP, OVERLAP_SECONDS = 0.04, (0.6, 4.0)


# The stems' samples in one group on a CPU: past its cache, a larger batch is slower for each item.
CPU_GROUP_VALUES = 1 << 20
# What a stack holds at its peak, for each of those samples.
BYTES_PER_VALUE = 400


def group_items(items: int, values: float, device: torch.device) -> list[slice]:
    """Near-equal groups that suit the device, of items whose stems have this many samples in a block."""
    room = CPU_GROUP_VALUES if device.type == "cpu" else free_bytes(device) / BYTES_PER_VALUE
    size = math.ceil(items / math.ceil(items / max(1, room // values)))
    return [slice(start, start + size) for start in range(0, items, size)]


@dataclass(frozen=True)
class Blocks:
    """Block n answers for the samples from edges[n] to edges[n + 1], and hears at least `margin` more on either side.

    All blocks hear equally many samples, so that they can form a batch.
    """

    edges: list[int]
    margin: int

    @staticmethod
    def of(samples: int, rate: float, seconds: float) -> "Blocks":
        """Equal blocks of at most this length."""
        count = math.ceil(samples / (seconds * rate)) if samples > WHOLE * seconds * rate else 1
        overlap = min(max(OVERLAP * seconds, OVERLAP_SECONDS[0]), OVERLAP_SECONDS[1], seconds / 2)
        return Blocks([samples * index // count for index in range(count + 1)], round(overlap * rate / 2))

    @lazy
    def ranges(self) -> list[range]:
        total = self.edges[-1]
        size = min(max(stop - start for start, stop in itertools.pairwise(self.edges)) + 2 * self.margin, total)
        starts = (min(max(edge - self.margin, 0), total - size) for edge in self.edges[:-1])
        return [range(start, start + size) for start in starts]

    def crossfade(self, signals: Iterable[Tensor]) -> Iterator[Tensor]:
        """Each block's (..., sample), which it overwrites, as consecutive stretches. The fades sum to 1."""
        overlap, tail = 2 * self.margin, None
        for (start, stop), heard, whole in zip(itertools.pairwise(self.edges), self.ranges, signals, strict=True):
            signal = whole[..., max(start - self.margin, 0) - heard.start : stop + self.margin - heard.start]
            if tail is not None:
                phase = torch.arange(0.5, overlap, dtype=signal.dtype, device=signal.device) * (math.pi / 2 / overlap)
                signal[..., :overlap].lerp_(tail, phase.cos().square())
            if stop < self.edges[-1]:
                signal, tail = signal[..., :-overlap], signal[..., -overlap:].clone()
            yield signal

    def splice(self, parts: Sequence[Tensor], per_sample: float, count: int, axis: int) -> Tensor:
        """Join the blocks' frames or ticks along `axis`, to `count` of them."""
        if len(parts) == 1:
            return parts[0]
        cuts = [*(round(edge * per_sample) for edge in self.edges[:-1]), count]
        pieces = []
        for part, heard, (start, stop) in zip(parts, self.ranges, itertools.pairwise(cuts), strict=True):
            indices = torch.arange(start, stop, device=part.device) - round(heard.start * per_sample)
            pieces.append(part.index_select(axis, indices.clamp(0, part.shape[axis] - 1)))
        return torch.cat(pieces, axis)
