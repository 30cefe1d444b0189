"""The MNMF and LGM steps for two channels."""

import triton
import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import (
    FLOOR,
    LOG_PI,
    kernel,
    load,
    load_each,
    place,
    product,
    tile,
    tiles,
)


@triton.jit
def _stereo_slopes(
    separation, cancelled, weights, prior, n, sources, t, frames, f, bins, bands, WEIGHTED: tl.constexpr
):
    """`stereo_gradient` on a tile (source, frame, freq): numerator, denominator and each frame's log-likelihood."""
    inside = tile(t, frames, f, bins)[1]
    pairs = load_each(separation, n, sources, n, sources, tl.minimum(f, bands - 1), bands)
    denominator = tl.sum(pairs[:, :, None, :] * prior[None], 1)
    heard = load_each(cancelled, n, sources, t, frames, f, bins)
    det = tl.where(inside, 0.5 * tl.sum(prior * denominator, 0), 1.0)
    quadratic = tl.sum(prior * heard, 0) / det
    weight = load(weights, t, frames, f, bins) if WEIGHTED else inside.to(tl.float32)
    scale = (weight / det)[None]
    return (
        (denominator * quadratic[None] - heard) * scale,
        denominator * scale,
        -tl.sum(weight * (tl.log(det) + 2 * LOG_PI + quadratic), 1),
    )


@kernel
def mnmf_activations(
    separation,
    separation_step,
    cancelled,
    cancelled_step,
    weights,
    weights_step,
    activations,
    activations_step,
    bases,
    bases_step,
    sums,
    scores,
    sources,
    frames,
    bins,
    bands,
    rank,
    splits,
    WEIGHTED: tl.constexpr,
    SOURCES: tl.constexpr,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    """The update's sums (item, split, 2, source, frame, rank). Each split takes its turn of the tiles of bins."""
    part, t = place(frames, FRAMES)
    item, split = part // splits, (part % splits).to(tl.int32)
    n, k = tl.arange(0, SOURCES), tl.arange(0, RANK)
    separation, cancelled, weights = (
        separation + item * separation_step,
        cancelled + item * cancelled_step,
        weights + item * weights_step,
    )
    h = load_each(activations + item * activations_step, n, sources, t, frames, k, rank)
    numerator, denominator, score = tl.zeros_like(h), tl.zeros_like(h), tl.zeros((FRAMES,), tl.float32)
    for first in range(split * BINS, bins, splits * BINS):
        f = first + tl.arange(0, BINS)
        w = load_each(bases + item * bases_step, n, sources, k, rank, f, bins)
        up, down, of_tile = _stereo_slopes(
            separation, cancelled, weights, product(h, w) + FLOOR, n, sources, t, frames, f, bins, bands, WEIGHTED
        )
        turned = tl.permute(w, (0, 2, 1))
        numerator, denominator, score = (
            numerator + product(up, turned),
            denominator + product(down, turned),
            score + of_tile,
        )
    offsets, mask = tiles(n, sources, t, frames, k, rank)
    tl.store(sums + 2 * part * sources * frames * rank + offsets, numerator, mask)
    tl.store(sums + (2 * part + 1) * sources * frames * rank + offsets, denominator, mask)
    tl.store(scores + part * frames + t, score, t < frames)


@kernel
def mnmf_bases(
    separation,
    separation_step,
    cancelled,
    cancelled_step,
    weights,
    weights_step,
    activations,
    activations_step,
    bases,
    bases_step,
    sums,
    sources,
    frames,
    bins,
    bands,
    rank,
    splits,
    WEIGHTED: tl.constexpr,
    SOURCES: tl.constexpr,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    """The update's sums (item, split, 2, source, rank, freq). Each split takes its turn of the tiles of frames."""
    part, f = place(bins, BINS)
    item, split = part // splits, (part % splits).to(tl.int32)
    n, k = tl.arange(0, SOURCES), tl.arange(0, RANK)
    separation, cancelled, weights = (
        separation + item * separation_step,
        cancelled + item * cancelled_step,
        weights + item * weights_step,
    )
    w = load_each(bases + item * bases_step, n, sources, k, rank, f, bins)
    numerator, denominator = tl.zeros_like(w), tl.zeros_like(w)
    for first in range(split * FRAMES, frames, splits * FRAMES):
        t = first + tl.arange(0, FRAMES)
        h = load_each(activations + item * activations_step, n, sources, t, frames, k, rank)
        up, down, _ = _stereo_slopes(
            separation, cancelled, weights, product(h, w) + FLOOR, n, sources, t, frames, f, bins, bands, WEIGHTED
        )
        turned = tl.permute(h, (0, 2, 1))
        numerator, denominator = numerator + product(turned, up), denominator + product(turned, down)
    offsets, mask = tiles(n, sources, k, rank, f, bins)
    tl.store(sums + 2 * part * sources * rank * bins + offsets, numerator, mask)
    tl.store(sums + (2 * part + 1) * sources * rank * bins + offsets, denominator, mask)


@kernel
def lgm(
    separation,
    separation_step,
    cancelled,
    cancelled_step,
    prior,
    prior_step,
    out,
    scores,
    sources,
    frames,
    bins,
    bands,
    SOURCES: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    item, t = place(frames, FRAMES)
    n, score = tl.arange(0, SOURCES), tl.zeros((FRAMES,), tl.float32)
    separation, cancelled = separation + item * separation_step, cancelled + item * cancelled_step
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)
        offsets, mask = tiles(n, sources, t, frames, f, bins)
        old = tl.load(prior + item * prior_step + offsets, mask, 0.0)
        numerator, denominator, part = _stereo_slopes(
            separation, cancelled, prior, old, n, sources, t, frames, f, bins, bands, False
        )
        new = tl.maximum(numerator / tl.where(mask, denominator, 1.0) * old, FLOOR)
        tl.store(out + item * sources * frames * bins + offsets, new, mask)
        score += part
    tl.store(scores + item * frames + t, score, t < frames)
