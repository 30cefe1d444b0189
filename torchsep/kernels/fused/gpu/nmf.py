"""The KL updates of kernels/spectral/nmf.py."""

import triton
import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import (
    FLOOR,
    MIN_FACTOR,
    load,
    place,
    product,
    rescaled,
    tile,
)


@triton.jit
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


@triton.jit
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


@triton.jit
def normalise(activations, bases, frames, bins, rank, SIZE: tl.constexpr):
    """In place, with a program for each component."""
    row, steps = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    basis, column = bases + row * bins, activations + row // rank * frames * rank + row % rank
    total = tl.zeros((SIZE,), tl.float32)
    for first in range(0, bins, SIZE):
        total += tl.load(basis + first + steps, first + steps < bins, 0.0)
    scale = tl.sum(total) / bins
    for first in range(0, bins, SIZE):
        f = first + steps
        tl.store(basis + f, tl.maximum(tl.load(basis + f, f < bins, 0.0) / scale, MIN_FACTOR), f < bins)
    for first in range(0, frames, SIZE):
        t = first + steps
        tl.store(
            column + t * rank, tl.maximum(tl.load(column + t * rank, t < frames, 0.0) * scale, MIN_FACTOR), t < frames
        )
