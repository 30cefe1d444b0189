"""Cutting the frame axis into blocks that suit the device."""

import math
from contextvars import ContextVar

from torch import Tensor

CPU_BLOCK_BYTES = 1 << 22
# `within_memory` sets this from the memory that is free.
gpu_block_bytes = ContextVar("gpu_block_bytes", default=1 << 28)
MIN_PRODUCT_FRAMES = 256


def block_bytes(like: Tensor) -> int:
    """The size of a working tensor that stays in cache on a CPU, and in memory on a GPU."""
    return CPU_BLOCK_BYTES if like.device.type == "cpu" else gpu_block_bytes.get()


def frame_blocks(frames: int, values_per_frame: int, like: Tensor) -> list[slice]:
    """Near-equal slices of at most `block_bytes`."""
    count = math.ceil(frames * values_per_frame * like.element_size() / block_bytes(like))
    size = math.ceil(frames / count)
    return [slice(start, min(start + size, frames)) for start in range(0, frames, size)]


def product_blocks(power: Tensor, columns: int) -> list[slice]:
    """Blocks of the frames of (..., frame, freq) for a product with this many columns.

    Every block reads the whole other factor, so on a CPU blocks keep enough frames to repay that, even past the cache.
    """
    frames = power.shape[-2]
    blocks = frame_blocks(frames, columns * math.prod(power.shape[:-2]), power)
    size = max(blocks[0].stop, MIN_PRODUCT_FRAMES if power.device.type == "cpu" else 1)
    return [slice(start, min(start + size, frames)) for start in range(0, frames, size)]
