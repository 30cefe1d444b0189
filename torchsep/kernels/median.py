"""A running median as minima and maxima of whole planes, which is several times as fast as selecting in each window."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsep.kernels.blocks import frame_blocks


def running_median(values: Tensor, size: int, axis: int) -> Tensor:
    """Of (..., frame, freq) along axis -2 or -1, over an odd `size`, with the ends repeated."""
    length, half = values.shape[axis], size // 2
    padded = values.index_select(axis, torch.arange(-half, length + half, device=values.device).clamp(0, length - 1))
    windows, medians = padded.unfold(axis, size, 1), []
    for block in frame_blocks(values.shape[-2], half * values[..., 0, :].numel() + 1, values):
        wires = list(windows[..., block, :, :].unbind(-1))
        for low, high, keep_low, keep_high in _network(size):
            first, second = wires[low], wires[high]
            wires[low] = torch.minimum(first, second) if keep_low else first
            wires[high] = torch.maximum(first, second) if keep_high else second
        medians.append(wires[half])
    return torch.cat(medians, -2)


@functools.cache
def _network(size: int) -> list[tuple[int, int, bool, bool]]:
    """The comparisons of a sort on which its middle output depends, each with which of its results are used."""
    needed, kept = {size // 2}, []
    for low, high in reversed(list(_merge_exchange(size))):
        if low in needed or high in needed:
            kept.append((low, high, low in needed, high in needed))
            needed |= {low, high}
    return kept[::-1]


def _merge_exchange(size: int) -> Iterator[tuple[int, int]]:
    """Batcher's sorting network for any size."""
    top = stride = (1 << (size - 1).bit_length()) // 2
    while stride:
        span, phase, distance = top, 0, stride
        while distance:
            yield from ((low, low + distance) for low in range(size - distance) if low & stride == phase)
            span, phase, distance = span // 2, stride, span - stride
        stride //= 2
