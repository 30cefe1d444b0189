"""The steps of AuxIVA, ILRMA and FastMNMF, as in kernels/spatial/demixing.py. A complex array is pairs of floats."""

import triton
import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import FLOOR, LOG_PI, TINY, kernel, load, load_each, place, tile

LEAST_VARIANCE = tl.constexpr(1e-18)


@kernel
def row_slopes(
    power, power_step, gains, gains_step, weights, weights_step, products, products_step,
    slopes, scores, sources, size, points, bins,
    WEIGHTED: tl.constexpr, SOURCES: tl.constexpr, POINTS: tl.constexpr,
):  # fmt: skip
    """`Rows.gradient` under the factors' `products`, as (item, 2, source, point), and each point's log-likelihood."""
    item, at = place(points, POINTS)
    n = tl.arange(0, SOURCES)
    offsets, mask = tile(n, sources, at, points)
    prior = tl.load(products + item * products_step + offsets, mask, 0.0) + FLOOR
    numerator, denominator, score = tl.zeros_like(prior), tl.zeros_like(prior), tl.zeros((POINTS,), tl.float32)
    for m in range(size):
        shares = tl.load(gains + item * gains_step + (n[:, None] * size + m) * bins + at[None, :] % bins, mask, 0.0)
        variance = tl.maximum(tl.sum(shares * prior, 0), LEAST_VARIANCE)
        ratio = tl.load(power + item * power_step + m * points + at, at < points, 0.0) / variance
        numerator += shares * (ratio / variance)[None, :]
        denominator += shares / variance[None, :]
        score -= ratio + tl.log(variance) + LOG_PI
    if WEIGHTED:
        weight = tl.load(weights + item * weights_step + at, at < points, 0.0)
        numerator, denominator, score = numerator * weight[None, :], denominator * weight[None, :], score * weight
    tl.store(slopes + 2 * item * sources * points + offsets, numerator, mask)
    tl.store(slopes + (2 * item + 1) * sources * points + offsets, denominator, mask)
    tl.store(scores + item * points + at, score, at < points)


@kernel
def gain_slopes(
    power, power_step, gains, gains_step, weights, weights_step, prior, prior_step,
    numerators, denominators, sources, size, frames, bins,
    WEIGHTED: tl.constexpr, SOURCES: tl.constexpr, FRAMES: tl.constexpr, BINS: tl.constexpr,
):  # fmt: skip
    """With a program for some bins of each row."""
    row, f = place(bins, BINS)
    item, m, n = row // size, row % size, tl.arange(0, SOURCES)
    offsets, mask = tile(n * size + m, sources * size, f, bins)
    shares = tl.load(gains + item * gains_step + offsets, mask, 0.0)
    numerator, denominator = tl.zeros_like(shares), tl.zeros_like(shares)
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        variances = load_each(prior + item * prior_step, n, sources, t, frames, f, bins)
        precision = 1 / tl.maximum(tl.sum(shares[:, None, :] * variances, 0), LEAST_VARIANCE)
        ratio = load(power + item * power_step + m * frames * bins, t, frames, f, bins) * precision
        if WEIGHTED:
            precision *= load(weights + item * weights_step, t, frames, f, bins)
        numerator += tl.sum(variances * (ratio * precision)[None], 1)
        denominator += tl.sum(variances * precision[None], 1)
    tl.store(numerators + item * sources * size * bins + offsets, numerator, mask)
    tl.store(denominators + item * sources * size * bins + offsets, denominator, mask)


@triton.jit
def _load_complex(pairs, offsets, mask):
    return tl.load(pairs + 2 * offsets, mask, 0.0), tl.load(pairs + 2 * offsets + 1, mask, 0.0)


@triton.jit
def _times(a_re, a_im, b_re, b_im):
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


@triton.jit
def _product(a_re, a_im, b_re, b_im):
    """A B, for matrices too small for `tl.dot`."""
    re, im = _times(a_re[:, :, None], a_im[:, :, None], b_re[None], b_im[None])
    return tl.sum(re, 1), tl.sum(im, 1)


@triton.jit
def _gram(re, im, weights):
    """The sum over the columns of weight x x^H."""
    outer_re, outer_im = _times((re * weights)[:, None, :], (im * weights)[:, None, :], re[None], -im[None])
    return tl.sum(outer_re, 2), tl.sum(outer_im, 2)


@triton.jit
def _line(re, im, chosen, AXIS: tl.constexpr):
    """The row (axis 0) or column (axis 1) that is `chosen`, with that axis kept."""
    return (
        tl.sum(tl.where(chosen, re, 0.0), AXIS, keep_dims=True),
        tl.sum(tl.where(chosen, im, 0.0), AXIS, keep_dims=True),
    )


@triton.jit
def _solve(a_re, a_im, b_re, b_im, i, j, size):
    """A^-1 b by Gauss-Jordan elimination, which needs no exchanges since A is positive definite."""
    for k in range(size):
        (row_re, row_im), (top_re, top_im) = _line(a_re, a_im, i == k, 0), _line(b_re, b_im, i == k, 0)
        column_re, column_im = _line(a_re, a_im, j == k, 1)
        pivot = tl.maximum(tl.sum(tl.where(j == k, row_re, 0.0)), TINY)
        row_re, row_im, top_re, top_im = row_re / pivot, row_im / pivot, top_re / pivot, top_im / pivot
        re, im = _times(column_re, column_im, row_re, row_im)
        a_re, a_im = tl.where(i == k, row_re, a_re - re), tl.where(i == k, row_im, a_im - im)
        re, im = _times(column_re, column_im, top_re, top_im)
        b_re, b_im = tl.where(i == k, top_re, b_re - re), tl.where(i == k, top_im, b_im - im)
    return b_re, b_im


@kernel
def iterative_projection(
    spectrum, spectrum_step, demixer, demixer_step, log_det, log_det_step, gains, gains_step,
    prior, prior_step, weights, weights_step,
    new_demixer, power, new_log_det, sources, size, frames, bins, bands, loading,
    WEIGHTED: tl.constexpr, SOURCES: tl.constexpr, SIZE: tl.constexpr, FRAMES: tl.constexpr,
):  # fmt: skip
    """With a program for each bin. The `prior` has that many `bands`: one for each bin, or one for all."""
    item, f = (tl.program_id(0) // bins).to(tl.int64), tl.program_id(0) % bins
    n, channel = tl.arange(0, SOURCES), tl.arange(0, SIZE)
    i, j, (entries, square) = channel[:, None], channel[None, :], tile(channel, size, channel, size)
    spectrum += 2 * item * spectrum_step
    old_re, old_im = _load_complex(demixer + 2 * item * demixer_step, entries * bins + f, square)
    floor_re, floor_im = _gram(old_re, old_im, FLOOR)
    # The update so far, and its inverse.
    turn_re, turn_im = tl.zeros_like(old_re), tl.zeros_like(old_re)
    back_re, back_im = tl.where(i == j, 1.0, turn_re), turn_im
    total = tl.load(log_det + item * log_det_step + f)
    for m in range(size):
        shares = tl.load(gains + item * gains_step + (n * size + m) * bins + f, n < sources, 0.0)
        sum_re, sum_im = tl.zeros_like(old_re), tl.zeros_like(old_re)
        count, precisions = tl.zeros((FRAMES,), tl.float32), tl.zeros((FRAMES,), tl.float32)
        for first in range(0, frames, FRAMES):
            t = first + tl.arange(0, FRAMES)
            places, present = tile(n, sources, t, frames)
            variances = tl.load(prior + item * prior_step + places * bands + tl.minimum(f, bands - 1), present, 0.0)
            weight = (t < frames).to(tl.float32)
            if WEIGHTED:
                weight = tl.load(weights + item * weights_step + t * bins + f, t < frames, 0.0)
            precision = weight / tl.maximum(tl.sum(shares[:, None] * variances, 0), LEAST_VARIANCE)
            points, inside = tile(channel, size, t, frames)
            x_re, x_im = _load_complex(spectrum, points * bins + f, inside)
            y_re, y_im = _product(old_re, old_im, x_re, x_im)
            gram_re, gram_im = _gram(y_re, y_im, precision[None, :])
            sum_re, sum_im, count, precisions = (
                sum_re + gram_re,
                sum_im + gram_im,
                count + weight,
                precisions + precision,
            )
        scale = tl.where(i == j, 1 + loading, 1.0) / tl.sum(count)
        sum_re, sum_im = (
            (sum_re + tl.sum(precisions) * floor_re) * scale,
            (sum_im + tl.sum(precisions) * floor_im) * scale,
        )
        b_re, b_im = _line(back_re, back_im, j == m, 1)
        s_re, s_im = _solve(sum_re, sum_im, b_re, b_im, i, j, size)
        growth = tl.maximum(tl.sum(s_re * b_re + s_im * b_im), TINY)
        root = tl.sqrt(growth)
        row_re, row_im = tl.trans(s_re) / root, -tl.trans(s_im) / root
        turn_re, turn_im = tl.where(i == m, row_re, turn_re), tl.where(i == m, row_im, turn_im)
        along_re, along_im = _product(row_re, row_im, back_re, back_im)
        step_re, step_im = _times(b_re, b_im, tl.where(j == m, along_re - 1, along_re), along_im)
        back_re, back_im, total = back_re - step_re / root, back_im - step_im / root, total + tl.log(growth)
    new_re, new_im = _product(turn_re, turn_im, old_re, old_im)
    out = new_demixer + 2 * (item * size * size * bins + entries * bins + f)
    tl.store(out, new_re, square)
    tl.store(out + 1, new_im, square)
    tl.store(new_log_det + item * bins + f, total)
    least = FLOOR * tl.sum(new_re * new_re + new_im * new_im, 1, keep_dims=True)
    for first in range(0, frames, FRAMES):
        points, inside = tile(channel, size, first + tl.arange(0, FRAMES), frames)
        x_re, x_im = _load_complex(spectrum, points * bins + f, inside)
        y_re, y_im = _product(new_re, new_im, x_re, x_im)
        tl.store(power + item * size * frames * bins + points * bins + f, y_re * y_re + y_im * y_im + least, inside)
