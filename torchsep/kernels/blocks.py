"""Cutting the frame axis into blocks that suit the device."""

import math

from torch import Tensor

CPU_BLOCK_BYTES = 1 << 22
GPU_BLOCK_BYTES = 1 << 28
MIN_PRODUCT_FRAMES = 256


def frame_blocks(frames: int, values_per_frame: int, like: Tensor) -> list[slice]:
    """Near-equal slices whose working tensors stay in cache on a CPU, and in memory on a GPU."""
    budget = CPU_BLOCK_BYTES if like.device.type == "cpu" else GPU_BLOCK_BYTES
    count = math.ceil(frames * values_per_frame * like.element_size() / budget)
    size = math.ceil(frames / count)
    return [slice(start, min(start + size, frames)) for start in range(0, frames, size)]


def product_blocks(power: Tensor, columns: int) -> list[slice]:
    """Blocks of the frames of (..., frame, freq) for a product with this many columns.

    Every block reads the whole other factor, so blocks keep enough frames to repay that, even past the cache.
    """
    frames = power.shape[-2]
    blocks = frame_blocks(frames, columns * math.prod(power.shape[:-2]), power)
    size = max(blocks[0].stop, MIN_PRODUCT_FRAMES)
    return [slice(start, min(start + size, frames)) for start in range(0, frames, size)]
