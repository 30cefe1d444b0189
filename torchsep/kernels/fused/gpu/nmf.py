"""The KL updates of kernels/spectral/nmf.py."""

import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import (
    FLOOR,
    MIN_FACTOR,
    TINY,
    kernel,
    load,
    place,
    product,
    rescaled,
    tile,
)


@kernel
def kl_bases(
    target,
    target_step,
    activations,
    activations_step,
    bases,
    bases_step,
    out,
    frames,
    bins,
    rank,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    item, f = place(bins, BINS)
    k = tl.arange(0, RANK)
    w = load(bases + item * bases_step, k, rank, f, bins)
    numerator, denominator = tl.zeros((RANK, BINS), tl.float32), tl.zeros((RANK,), tl.float32)
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        h = load(activations + item * activations_step, t, frames, k, rank)
        numerator += product(
            tl.trans(h), load(target + item * target_step, t, frames, f, bins) / (product(h, w) + FLOOR)
        )
        denominator += tl.sum(h, 0)
    offsets, mask = tile(k, rank, f, bins)
    tl.store(out + item * rank * bins + offsets, rescaled(w, numerator, denominator[:, None]), mask)


@kernel
def kl_activations(
    target,
    target_step,
    activations,
    activations_step,
    bases,
    bases_step,
    out,
    frames,
    bins,
    rank,
    sparsity,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    item, t = place(frames, FRAMES)
    k = tl.arange(0, RANK)
    h = load(activations + item * activations_step, t, frames, k, rank)
    numerator, denominator = tl.zeros((FRAMES, RANK), tl.float32), tl.zeros((RANK,), tl.float32)
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)
        w = load(bases + item * bases_step, k, rank, f, bins)
        numerator += product(
            load(target + item * target_step, t, frames, f, bins) / (product(h, w) + FLOOR), tl.trans(w)
        )
        denominator += tl.sum(w, 1)
    offsets, mask = tile(t, frames, k, rank)
    tl.store(out + item * frames * rank + offsets, rescaled(h, numerator, denominator[None, :] + sparsity), mask)


@kernel
def rescale(factor, factor_step, sums, out, size, splits, moving, root, SIZE: tl.constexpr):
    """A multiplicative update from partial `sums` (item, split, 2, size), or its square `root`.

    Only the first `moving` values of an item change.
    """
    item, at = place(size, SIZE)
    numerator, denominator = tl.zeros((SIZE,), tl.float32), tl.zeros((SIZE,), tl.float32)
    for split in range(splits):
        part = sums + (item * splits + split) * 2 * size + at
        numerator += tl.load(part, at < size, 0.0)
        denominator += tl.load(part + size, at < size, 0.0)
    old, ratio = tl.load(factor + item * factor_step + at, at < size, 0.0), numerator / tl.maximum(denominator, TINY)
    new = tl.maximum(old * tl.where(root != 0, tl.sqrt(ratio), ratio), MIN_FACTOR)
    tl.store(out + item * size + at, tl.where(at < moving, new, old), at < size)


@kernel
def normalise(activations, bases, new_activations, new_bases, frames, bins, rank, SIZE: tl.constexpr):
    """With a program for each component. The outputs may be the inputs."""
    row, steps = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    basis, column = row * bins, row // rank * frames * rank + row % rank
    total = tl.zeros((SIZE,), tl.float32)
    for first in range(0, bins, SIZE):
        total += tl.load(bases + basis + first + steps, first + steps < bins, 0.0)
    scale = tl.sum(total) / bins
    for first in range(0, bins, SIZE):
        f = first + steps
        values = tl.load(bases + basis + f, f < bins, 0.0)
        tl.store(new_bases + basis + f, tl.maximum(values / scale, MIN_FACTOR), f < bins)
    for first in range(0, frames, SIZE):
        t = first + steps
        values = tl.load(activations + column + t * rank, t < frames, 0.0)
        tl.store(new_activations + column + t * rank, tl.maximum(values * scale, MIN_FACTOR), t < frames)
