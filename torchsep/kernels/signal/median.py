"""A running median as minima and maxima of whole planes, which on a CPU is several times as fast as selecting."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsep.kernels.blocks import frame_blocks


def running_median(values: Tensor, size: int, axis: int, mirrored: bool = False) -> Tensor:
    """Of (..., frame, freq) along axis -2 or -1, over an odd `size`, with the ends repeated or `mirrored`."""
    length, half = values.shape[axis], size // 2
    places = torch.arange(-half, length + half, device=values.device)
    if mirrored:
        places = (places % (2 * length)).minimum((-1 - places) % (2 * length))
    windows = values.index_select(axis, places.clamp(0, length - 1)).unfold(axis, size, 1)
    blocks = frame_blocks(values.shape[-2], half * values[..., 0, :].numel() + 1, values)
    return torch.cat([median_of(windows[..., block, :, :].unbind(-1)) for block in blocks], -2)


def median_of(planes: Sequence[Tensor]) -> Tensor:
    """At each point of an odd number of planes."""
    if not planes[0].is_cpu:  # one selection, where the network launches a kernel for each comparison
        return torch.stack(list(planes), -1).median(-1).values
    wires = list(planes)
    for low, high, keep_low, keep_high in _network(len(wires)):
        first, second = wires[low], wires[high]
        wires[low] = torch.minimum(first, second) if keep_low else first
        wires[high] = torch.maximum(first, second) if keep_high else second
    return wires[len(wires) // 2]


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
