"""What the kernels share: constants, and masked tiles of matrices."""

import inspect

import triton
import triton.language as tl

FLOOR, MIN_FACTOR, TINY = tl.constexpr(1e-9), tl.constexpr(1e-12), tl.constexpr(1.1754944e-38)
LOG_PI = tl.constexpr(1.14472988585)


def kernel(function):
    """Triton would build a kernel anew for each size or stride that is 1 or a multiple of 16. This builds it once."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def place(count, SIZE: tl.constexpr):
    """This program's item, and its indices along an axis of `count` that is cut into blocks."""
    blocks = tl.cdiv(count, SIZE)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * SIZE + tl.arange(0, SIZE)


@triton.jit
def tile(rows, height, columns, width):
    """The offsets and the mask of part of a matrix."""
    return rows[:, None] * width + columns[None, :], (rows[:, None] < height) & (columns[None, :] < width)


@triton.jit
def load(matrix, rows, height, columns, width):
    offsets, mask = tile(rows, height, columns, width)
    return tl.load(matrix + offsets, mask, 0.0)


@triton.jit
def tiles(n, sources, rows, height, columns, width):
    """The same for a matrix of each source."""
    offsets, mask = tile(rows, height, columns, width)
    return n[:, None, None].to(tl.int64) * height * width + offsets[None], mask[None] & (n[:, None, None] < sources)


@triton.jit
def load_each(matrices, n, sources, rows, height, columns, width):
    offsets, mask = tiles(n, sources, rows, height, columns, width)
    return tl.load(matrices + offsets, mask, 0.0)


@triton.jit
def product(first, second):
    return tl.dot(first, second, input_precision="ieee")


@triton.jit
def rescaled(factor, numerator, denominator):
    return tl.maximum(numerator / tl.maximum(denominator, TINY) * factor, MIN_FACTOR)
