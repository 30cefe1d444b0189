"""Algorithm 1 of Arberet 2012, as in kernels/spectral/gsmm.py."""

import triton.language as tl

from torchsep.kernels.fused.gpu.tiles import (
    FLOOR,
    LOG_PI,
    kernel,
    load,
    place,
)

MIN_GAIN, MIN_COUNT, MIN_RESPONSIBILITY = tl.constexpr(1e-9), tl.constexpr(1e-6), tl.constexpr(1e-15)
ROUNDING, MIN_LOG_ODDS = tl.constexpr(1.1920929e-5), tl.constexpr(-35.5387764)


@kernel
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
        shape = load(spectra + item * spectra_step, s, states, f, bins)
        total = gain[:, None] * shape + tl.load(noise + item * noise_step + t * bins + f, f < bins, 1.0)[None, :]
        excess = tl.load(power + item * power_step + t * bins + f, f < bins, 1.0)[None, :] / total - 1
        cost, slope = cost + tl.log(total) + excess, slope + shape * excess / total
    joint = tl.log(tl.load(weights + item * weights_step + s, s < states, 1.0)) - tl.sum(cost, 1) / temperature
    best = tl.max(tl.where(s < states, joint, -float("inf")))
    relative = tl.where(s < states, tl.exp(tl.minimum(tl.maximum(joint - best, MIN_LOG_ODDS), 0.0)), 0.0)
    share, places = relative / tl.sum(relative), (item * states + s) * frames + t
    tl.store(responsibilities + places, tl.where(share > MIN_RESPONSIBILITY, share, 0.0), s < states)
    tl.store(scores + item * frames + t, best + tl.log(tl.sum(relative)) - bins * (1 + LOG_PI))
    if SCALED:
        gain = tl.maximum(gain * tl.maximum(1 + gain * tl.sum(slope, 1) / bins, ROUNDING), MIN_GAIN)
    tl.store(new_gains + places, gain, s < states)


@kernel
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
    row, f = place(bins, BINS)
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
        kept_share = share * (gain / tl.load(new_gains + row * frames + t, t < frames, 1.0))
        total = gain[:, None] * shape[None, :] + load(noise + item * noise_step, t, frames, f, bins)
        excess = load(power + item * power_step, t, frames, f, bins) / total - 1
        slope, counts, kept = (
            slope + tl.sum((kept_share * gain)[:, None] * excess / total, 0),
            counts + share,
            kept + kept_share,
        )
    count = tl.sum(counts)
    factor = tl.maximum((tl.sum(kept) + shape * slope) / tl.maximum(count, MIN_COUNT), ROUNDING)
    tl.store(slopes + row * bins + f, slope, f < bins)
    tl.store(
        new_spectra + row * bins + f, tl.maximum(tl.where(count > MIN_COUNT, shape * factor, shape), FLOOR), f < bins
    )
    tl.store(new_weights + row + 0 * f, count / frames, f == 0)
