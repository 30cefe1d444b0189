"""Full-rank and ILD/IPD steps for two channels. A matrix is (a, b, re, im), as in kernels/spatial/packed.py."""

import triton
import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import (
    FLOOR,
    kernel,
    load,
    load_each,
    place,
    product,
    tile,
)

# The roots of the least normal numbers. A matrix of a smaller trace counts as zero.
LEAST_DOUBLE, LEAST_SINGLE = tl.constexpr(1.4916681462400413e-154), tl.constexpr(1.0842022e-19)


@triton.jit
def _load_matrix(places, stride, mask, diagonal):
    a, b = tl.load(places, mask, diagonal), tl.load(places + stride, mask, diagonal)
    return a, b, tl.load(places + 2 * stride, mask, 0.0), tl.load(places + 3 * stride, mask, 0.0)


@triton.jit
def _store_matrix(places, stride, mask, a, b, re, im):
    tl.store(places, a.to(tl.float32), mask)
    tl.store(places + stride, b.to(tl.float32), mask)
    tl.store(places + 2 * stride, re.to(tl.float32), mask)
    tl.store(places + 3 * stride, im.to(tl.float32), mask)


@triton.jit
def _double(a, b, re, im):
    return a.to(tl.float64), b.to(tl.float64), re.to(tl.float64), im.to(tl.float64)


@triton.jit
def _det(a, b, re, im):
    return a * b - (re * re + im * im) / 2


@triton.jit
def _sandwich(a, b, re, im, inner_a, inner_b, inner_re, inner_im):
    """A B A"""
    dot, det = a * inner_a + b * inner_b + re * inner_re + im * inner_im, _det(a, b, re, im)
    return a * dot - inner_b * det, b * dot - inner_a * det, re * dot + inner_re * det, im * dot + inner_im * det


@triton.jit
def _conditioned(a, b, re, im, loading, least: tl.constexpr):
    trace, spread = a + b, tl.sqrt((a - b) * (a - b) + 2 * (re * re + im * im))
    kept = 1 - (tl.zeros_like(trace) + loading)  # in float64, where that is not 1
    scale = tl.where(trace > least, 1 / tl.where(trace > least, tl.maximum(trace, spread / kept), 1.0), 0.0)
    rest = 0.5 * (1 - scale * trace)
    return a * scale + rest, b * scale + rest, re * scale, im * scale


@triton.jit
def _mixed(prior, shapes):
    """The sum over sources of (source, frame, freq) times (source, freq)."""
    return tl.sum(prior * shapes[:, None, :], 0)


@triton.jit
def _pooled(prior, plane):
    """The sum over frames of (source, frame, freq) times (frame, freq)."""
    return tl.sum(prior * plane[None], 1)


@kernel
def full_rank_statistics(
    observed,
    observed_step,
    shapes,
    shapes_step,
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
    rank,
    splits,
    WEIGHTED: tl.constexpr,
    SOURCES: tl.constexpr,
    RANK: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
):
    """The sums (item, split, 2, source, 4, freq). Each split takes its turn of the tiles of frames."""
    part, f = place(bins, BINS)
    item, split = part // splits, (part % splits).to(tl.int32)
    n, k = tl.arange(0, SOURCES), tl.arange(0, RANK)
    w = load_each(bases + item * bases_step, n, sources, k, rank, f, bins)
    places, present = tile(4 * n, 4 * sources, f, bins)
    shape_a, shape_b, shape_re, shape_im = _load_matrix(shapes + item * shapes_step + places, bins, present, 0.0)
    zero = tl.zeros((SOURCES, BINS), tl.float32)
    top_a, top_b, top_re, top_im, bottom_a, bottom_b, bottom_re, bottom_im = (
        zero,
        zero,
        zero,
        zero,
        zero,
        zero,
        zero,
        zero,
    )
    for first in range(split * FRAMES, frames, splits * FRAMES):
        t = first + tl.arange(0, FRAMES)
        points, inside = tile(t, frames, f, bins)
        prior = product(load_each(activations + item * activations_step, n, sources, t, frames, k, rank), w) + FLOOR
        a, b, re, im = _mixed(prior, shape_a), _mixed(prior, shape_b), _mixed(prior, shape_re), _mixed(prior, shape_im)
        scale = 1 / tl.where(inside, _det(a, b, re, im), 1.0)
        a, b, re, im = b * scale, a * scale, -re * scale, -im * scale
        weight = load(weights + item * weights_step, t, frames, f, bins) if WEIGHTED else inside.to(tl.float32)
        prior *= weight[None]
        bottom_a, bottom_b = bottom_a + _pooled(prior, a), bottom_b + _pooled(prior, b)
        bottom_re, bottom_im = bottom_re + _pooled(prior, re), bottom_im + _pooled(prior, im)
        x_a, x_b, x_re, x_im = _load_matrix(observed + item * observed_step + points, frames * bins, inside, 0.0)
        a, b, re, im = _sandwich(a, b, re, im, x_a, x_b, x_re, x_im)
        top_a, top_b = top_a + _pooled(prior, a), top_b + _pooled(prior, b)
        top_re, top_im = top_re + _pooled(prior, re), top_im + _pooled(prior, im)
    numerators = sums + 8 * part * sources * bins + places
    denominators = numerators + 4 * sources * bins
    _store_matrix(numerators, bins, present, top_a, top_b, top_re, top_im)
    _store_matrix(denominators, bins, present, bottom_a, bottom_b, bottom_re, bottom_im)


@kernel
def update_shapes(
    shapes,
    shapes_step,
    numerators,
    numerators_step,
    denominators,
    denominators_step,
    out,
    scales,
    bins,
    loading,
    BINS: tl.constexpr,
):
    """The geometric mean of the inverse denominator and the target, from both at determinant 1."""
    item, f = place(bins, BINS)
    a, b, re, im = _load_matrix(shapes + item * shapes_step + f, bins, f < bins, 1.0)
    a, b, re, im = _double(a, b, re, im)
    x_a, x_b, x_re, x_im = _load_matrix(numerators + item * numerators_step + f, bins, f < bins, 1.0)
    a, b, re, im = _sandwich(a, b, re, im, x_a, x_b, x_re, x_im)
    x_a, x_b, x_re, x_im = _load_matrix(denominators + item * denominators_step + f, bins, f < bins, 1.0)
    x_a, x_b, x_re, x_im = _double(x_a, x_b, x_re, x_im)
    size = tl.sqrt(tl.maximum((a + b) / (x_a + x_b), 1e-24))
    a, b, re, im = _conditioned(a, b, re, im, 1e-6, LEAST_DOUBLE)
    x_a, x_b, x_re, x_im = _conditioned(x_a, x_b, x_re, x_im, 1e-9, LEAST_DOUBLE)
    high, low = tl.sqrt(_det(a, b, re, im)), tl.sqrt(_det(x_a, x_b, x_re, x_im))
    a, b, re, im = a / high + x_b / low, b / high + x_a / low, re / high - x_re / low, im / high - x_im / low
    size *= (a + b) * tl.sqrt(high / (low * _det(a, b, re, im)))
    tl.store(scales + item * bins + f, size.to(tl.float32), f < bins)
    a, b, re, im = _conditioned(a, b, re, im, loading, LEAST_DOUBLE)
    _store_matrix(out + item * 4 * bins + f, bins, f < bins, a, b, re, im)


@kernel
def ild_ipd(
    features,
    features_step,
    weights,
    weights_step,
    shapes,
    shapes_step,
    shares,
    shares_step,
    frame_priors,
    frame_priors_step,
    new_shapes,
    new_shares,
    scores,
    posteriors,
    bins,
    restarts,
    sources,
    frames,
    width,
    loading,
    least,
    GUIDED: tl.constexpr,
    SOURCES: tl.constexpr,
    FRAMES: tl.constexpr,
):
    """The basic step, with a program for each restart of each bin."""
    program, n = tl.program_id(0).to(tl.int64), tl.arange(0, SOURCES)
    item, row = program // (bins * restarts), program % (bins * restarts)
    f, present, clusters = row // restarts, n < sources, row * sources + n
    a, b, re, im = _load_matrix(shapes + item * shapes_step + 4 * clusters, 1, present, 0.5)
    a, b, re, im = _double(a, b, re, im)
    scale = (1 / tl.sqrt(_det(a, b, re, im) * tl.load(shares + item * shares_step + clusters, present, 1.0)))[:, None]
    precision_a, precision_b = (b[:, None] * scale).to(tl.float32), (a[:, None] * scale).to(tl.float32)
    precision_re, precision_im = (-re[:, None] * scale).to(tl.float32), (-im[:, None] * scale).to(tl.float32)
    zero, score = tl.zeros((SOURCES, FRAMES), tl.float32), tl.zeros((FRAMES,), tl.float32)
    counts, sum_a, sum_b, sum_re, sum_im = zero, zero, zero, zero, zero
    for first in range(0, frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        points, inside = tile(n, sources, t, frames)
        first_feature = features + item * features_step + 4 * f * frames + t[None, :]
        x_a, x_b, x_re, x_im = _load_matrix(first_feature, frames, t[None, :] < frames, 0.5)
        weight = tl.load(weights + item * weights_step + f * frames + t, t < frames, 0.0)
        closeness = 1 / (precision_a * x_a + precision_b * x_b + precision_re * x_re + precision_im * x_im)
        joint = tl.where(present[:, None], closeness * closeness, 0.0)
        if GUIDED:
            joint *= tl.load(
                frame_priors + item * frame_priors_step + f // width * sources * frames + points, inside, 1.0
            )
        total = tl.sum(joint, 0)
        posterior = joint / total[None, :]
        if GUIDED:
            tl.store(posteriors + program * sources * frames + points, posterior, inside)
        share = posterior * weight[None, :]
        counts, score, pull = counts + share, score + weight * tl.log(total), share * closeness
        sum_a, sum_b, sum_re, sum_im = (
            sum_a + pull * x_a,
            sum_b + pull * x_b,
            sum_re + pull * x_re,
            sum_im + pull * x_im,
        )
    a, b, re, im = _double(tl.sum(sum_a, 1), tl.sum(sum_b, 1), tl.sum(sum_re, 1), tl.sum(sum_im, 1))
    a, b, re, im = _conditioned(a, b, re, im, loading, LEAST_SINGLE)
    _store_matrix(new_shapes + 4 * (program * sources + n), 1, present, a, b, re, im)
    count = tl.where(present, tl.maximum(tl.sum(counts, 1), least), 0.0)
    tl.store(new_shares + program * sources + n, count / tl.sum(count), present)
    tl.store(scores + program, tl.sum(score))
