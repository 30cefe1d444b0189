"""Triton kernels for the KL, MNMF and GSMM steps. cuda.py launches them.

Tensors are contiguous, and each input comes with the stride of its batch axis. Products are float32, never TF32.
"""

import triton
import triton.language as tl

FLOOR, MIN_FACTOR, TINY = tl.constexpr(1e-9), tl.constexpr(1e-12), tl.constexpr(1.1754944e-38)
MIN_GAIN, MIN_COUNT, MIN_RESPONSIBILITY = tl.constexpr(1e-9), tl.constexpr(1e-6), tl.constexpr(1e-15)
ROUNDING, LOG_PI, MIN_LOG_ODDS = tl.constexpr(1.1920929e-5), tl.constexpr(1.14472988585), tl.constexpr(-35.5387764)


@triton.jit
def _place(count, SIZE: tl.constexpr):
    """This program's item, and its indices along an axis of `count` that is cut into blocks."""
    blocks = tl.cdiv(count, SIZE)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * SIZE + tl.arange(0, SIZE)


@triton.jit
def _tile(rows, height, columns, width):
    """The offsets and the mask of part of a matrix."""
    return rows[:, None] * width + columns[None, :], (rows[:, None] < height) & (columns[None, :] < width)


@triton.jit
def _load(matrix, rows, height, columns, width):
    offsets, mask = _tile(rows, height, columns, width)
    return tl.load(matrix + offsets, mask, 0.0)


@triton.jit
def _tiles(n, sources, rows, height, columns, width):
    """The same for a matrix of each source."""
    offsets, mask = _tile(rows, height, columns, width)
    return n[:, None, None].to(tl.int64) * height * width + offsets[None], mask[None] & (n[:, None, None] < sources)


@triton.jit
def _load_each(matrices, n, sources, rows, height, columns, width):
    offsets, mask = _tiles(n, sources, rows, height, columns, width)
    return tl.load(matrices + offsets, mask, 0.0)


@triton.jit
def _product(first, second):
    return tl.dot(first, second, input_precision="ieee")


@triton.jit
def _rescaled(factor, gain, loss):
    return tl.maximum(gain / tl.maximum(loss, TINY) * factor, MIN_FACTOR)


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
    item, f = _place(bins, BINS)
    k = tl.arange(0, RANK)
    w = _load(bases + item * bases_step, k, rank, f, bins)
    gain, loss = tl.zeros((RANK, BINS), tl.float32), tl.zeros((RANK,), tl.float32)
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        h = _load(activations + item * activations_step, t, frames, k, rank)
        gain += _product(tl.trans(h), _load(target + item * target_step, t, frames, f, bins) / (_product(h, w) + FLOOR))
        loss += tl.sum(h, 0)
    offsets, mask = _tile(k, rank, f, bins)
    tl.store(out + item * rank * bins + offsets, _rescaled(w, gain, loss[:, None]), mask)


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
    item, t = _place(frames, FRAMES)
    k = tl.arange(0, RANK)
    h = _load(activations + item * activations_step, t, frames, k, rank)
    gain, loss = tl.zeros((FRAMES, RANK), tl.float32), tl.zeros((RANK,), tl.float32)
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)
        w = _load(bases + item * bases_step, k, rank, f, bins)
        gain += _product(_load(target + item * target_step, t, frames, f, bins) / (_product(h, w) + FLOOR), tl.trans(w))
        loss += tl.sum(w, 1)
    offsets, mask = _tile(t, frames, k, rank)
    tl.store(out + item * frames * rank + offsets, _rescaled(h, gain, loss[None, :] + sparsity), mask)


@triton.jit
def _stereo_slopes(
    separation, cancelled, weights, prior, n, sources, t, frames, f, bins, bands, WEIGHTED: tl.constexpr
):
    """`stereo_gradient` on a tile (source, frame, freq): the gain, the loss and each frame's log-likelihood."""
    inside = _tile(t, frames, f, bins)[1]
    pairs = _load_each(separation, n, sources, n, sources, tl.minimum(f, bands - 1), bands)
    loss = tl.sum(pairs[:, :, None, :] * prior[None], 1)
    heard = _load_each(cancelled, n, sources, t, frames, f, bins)
    det = tl.where(inside, 0.5 * tl.sum(prior * loss, 0), 1.0)
    quadratic = tl.sum(prior * heard, 0) / det
    weight = _load(weights, t, frames, f, bins) if WEIGHTED else inside.to(tl.float32)
    scale = (weight / det)[None]
    return (
        (loss * quadratic[None] - heard) * scale,
        loss * scale,
        -tl.sum(weight * (tl.log(det) + 2 * LOG_PI + quadratic), 1),
    )


@triton.jit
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
    out,
    scores,
    sources,
    frames,
    bins,
    bands,
    rank,
    WEIGHTED: tl.constexpr,
    SOURCES: tl.constexpr,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    item, t = _place(frames, FRAMES)
    n, k = tl.arange(0, SOURCES), tl.arange(0, RANK)
    separation, cancelled, weights = (
        separation + item * separation_step,
        cancelled + item * cancelled_step,
        weights + item * weights_step,
    )
    h = _load_each(activations + item * activations_step, n, sources, t, frames, k, rank)
    gain, loss, score = tl.zeros_like(h), tl.zeros_like(h), tl.zeros((FRAMES,), tl.float32)
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)
        w = _load_each(bases + item * bases_step, n, sources, k, rank, f, bins)
        up, down, part = _stereo_slopes(
            separation, cancelled, weights, _product(h, w) + FLOOR, n, sources, t, frames, f, bins, bands, WEIGHTED
        )
        turned = tl.permute(w, (0, 2, 1))
        gain, loss, score = gain + _product(up, turned), loss + _product(down, turned), score + part
    offsets, mask = _tiles(n, sources, t, frames, k, rank)
    tl.store(out + item * sources * frames * rank + offsets, _rescaled(h, gain, loss), mask)
    tl.store(scores + item * frames + t, score, t < frames)


@triton.jit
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
    out,
    sources,
    frames,
    bins,
    bands,
    rank,
    WEIGHTED: tl.constexpr,
    SOURCES: tl.constexpr,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    item, f = _place(bins, BINS)
    n, k = tl.arange(0, SOURCES), tl.arange(0, RANK)
    separation, cancelled, weights = (
        separation + item * separation_step,
        cancelled + item * cancelled_step,
        weights + item * weights_step,
    )
    w = _load_each(bases + item * bases_step, n, sources, k, rank, f, bins)
    gain, loss = tl.zeros_like(w), tl.zeros_like(w)
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        h = _load_each(activations + item * activations_step, n, sources, t, frames, k, rank)
        up, down, _ = _stereo_slopes(
            separation, cancelled, weights, _product(h, w) + FLOOR, n, sources, t, frames, f, bins, bands, WEIGHTED
        )
        turned = tl.permute(h, (0, 2, 1))
        gain, loss = gain + _product(turned, up), loss + _product(turned, down)
    offsets, mask = _tiles(n, sources, k, rank, f, bins)
    tl.store(out + item * sources * rank * bins + offsets, _rescaled(w, gain, loss), mask)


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


@triton.jit
def gsmm_frames(
    power,
    power_step,
    noise,
    noise_step,
    weights,
    weights_step,
    spectra,
    spectra_step,
    gains,
    gains_step,
    responsibilities,
    scores,
    new_gains,
    states,
    frames,
    bins,
    temperature,
    SCALED: tl.constexpr,
    STATES: tl.constexpr,
    BINS: tl.constexpr,
):
    """Steps 1 and 4, with a program for each frame."""
    item, t = (tl.program_id(0) // frames).to(tl.int64), (tl.program_id(0) % frames).to(tl.int64)
    s = tl.arange(0, STATES)
    gain = tl.load(gains + item * gains_step + s * frames + t, s < states, 1.0)
    cost, slope = tl.zeros((STATES, BINS), tl.float32), tl.zeros((STATES, BINS), tl.float32)
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)
        shape = _load(spectra + item * spectra_step, s, states, f, bins)
        total = gain[:, None] * shape + tl.load(noise + item * noise_step + t * bins + f, f < bins, 1.0)[None, :]
        excess = tl.load(power + item * power_step + t * bins + f, f < bins, 1.0)[None, :] / total - 1
        cost, slope = cost + tl.log(total) + excess, slope + shape * excess / total
    joint = tl.log(tl.load(weights + item * weights_step + s, s < states, 1.0)) - tl.sum(cost, 1) / temperature
    best = tl.max(tl.where(s < states, joint, -float("inf")))
    odds = tl.where(s < states, tl.exp(tl.minimum(tl.maximum(joint - best, MIN_LOG_ODDS), 0.0)), 0.0)
    share, places = odds / tl.sum(odds), (item * states + s) * frames + t
    tl.store(responsibilities + places, tl.where(share > MIN_RESPONSIBILITY, share, 0.0), s < states)
    tl.store(scores + item * frames + t, best + tl.log(tl.sum(odds)) - bins * (1 + LOG_PI))
    if SCALED:
        gain = tl.maximum(gain * tl.maximum(1 + gain * tl.sum(slope, 1) / bins, ROUNDING), MIN_GAIN)
    tl.store(new_gains + places, gain, s < states)


@triton.jit
def gsmm_states(
    power,
    power_step,
    noise,
    noise_step,
    spectra,
    spectra_step,
    gains,
    gains_step,
    responsibilities,
    new_gains,
    slopes,
    new_weights,
    new_spectra,
    states,
    frames,
    bins,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    """Steps 2, 3 and 5, with a program for some bins of each state."""
    row, f = _place(bins, BINS)
    item, s = row // states, row % states
    shape = tl.load(spectra + item * spectra_step + s * bins + f, f < bins, 1.0)
    slope, counts, kept = (
        tl.zeros((BINS,), tl.float32),
        tl.zeros((FRAMES,), tl.float32),
        tl.zeros((FRAMES,), tl.float32),
    )
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        share = tl.load(responsibilities + row * frames + t, t < frames, 0.0)
        gain = tl.load(gains + item * gains_step + s * frames + t, t < frames, 1.0)
        own = share * (gain / tl.load(new_gains + row * frames + t, t < frames, 1.0))
        total = gain[:, None] * shape[None, :] + _load(noise + item * noise_step, t, frames, f, bins)
        excess = _load(power + item * power_step, t, frames, f, bins) / total - 1
        slope, counts, kept = slope + tl.sum((own * gain)[:, None] * excess / total, 0), counts + share, kept + own
    count = tl.sum(counts)
    factor = tl.maximum((tl.sum(kept) + shape * slope) / tl.maximum(count, MIN_COUNT), ROUNDING)
    tl.store(slopes + row * bins + f, slope, f < bins)
    tl.store(
        new_spectra + row * bins + f, tl.maximum(tl.where(count > MIN_COUNT, shape * factor, shape), FLOOR), f < bins
    )
    tl.store(new_weights + row + 0 * f, count / frames, f == 0)
