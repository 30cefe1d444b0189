"""One EM iteration of a GMM or GSMM on noisy data (Arberet 2012, Algorithm 1).

State k gives the observed power P the variance D = g_k(t) sigma_k(f) + noise. With the slope G = (P / D - 1) / D,
the expected source power of step 2 is c + c^2 G for c = g sigma, so steps 4 and 5 are weighted sums of G.
A GMM is the case of gains that stay at 1.

    weights (..., state)    spectra (..., state, freq)    gains (..., state, frame)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.noisy import NoisyPower
from torchsep.kernels.planes import FLOOR

MIN_GAIN = 1e-9
# A state with less than this many frames' worth of responsibility keeps its spectrum.
MIN_COUNT = 1e-6
# Smaller responsibilities count as zero, which keeps slow denormal numbers out of the sums.
MIN_RESPONSIBILITY = 1e-15


class Expectation(NamedTuple):
    """What the E-step learns from the data."""

    responsibilities: Tensor  # (..., state, frame), eq. 23
    log_likelihood: Tensor  # (..., frame)
    gains: Tensor  # (..., state, frame), after step 4
    slope: Tensor  # (..., state, freq), the sum over frames of responsibility * g^2 / g_new * G


def expect_blocked(data: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool) -> Expectation:
    """Steps 1, 2 and, if `scaled`, 4, in blocks of frames that reuse two buffers."""
    batch, (states, frames), bins = gains.shape[:-2], gains.shape[-2:], spectra.shape[-1]
    blocks = frame_blocks(frames, spectra.numel(), spectra)
    buffers = spectra.new_empty(2, spectra.numel() * blocks[0].stop)
    minus_one = spectra.new_full((), -1)
    shapes = spectra.unsqueeze(-2)
    slope_sum, results = torch.zeros_like(shapes), []
    for block in blocks:
        gain = gains[..., block]
        total, slope = buffers[:, : gain.numel() * bins].view(2, *batch, states, -1, bins)
        torch.addcmul(data.noise[..., None, block, :], gain.unsqueeze(-1), shapes, out=total)
        torch.addcdiv(minus_one, data.power[..., None, block, :], total, out=slope)
        cost = slope.sum(-1)
        slope.div_(total)
        cost += total.log_().sum(-1)
        *result, pull = _weigh_frames(cost, (shapes @ slope.mT).squeeze(-2) if scaled else None, weights, gain, bins)
        slope_sum += pull.unsqueeze(-2) @ slope
        results.append(result)
    responsibilities, log_likelihood, new_gains = (torch.cat(pieces, -1) for pieces in zip(*results, strict=True))
    return Expectation(responsibilities, log_likelihood, new_gains, slope_sum.squeeze(-2))


def expect_fused(
    data: NoisyPower, transposed: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool
) -> Expectation:
    """The same, written for `torch.compile`: it fuses into two passes that store nothing per (state, frame, freq).

    `transposed` is the data laid out as (..., freq, frame), so that the sum over frames reads memory in order.
    """
    bins = spectra.shape[-1]
    third = bins // 3

    def sums(*bands: slice) -> tuple[Tensor, Tensor]:
        # The logarithm is most of the work, so three bins share one. NoisyPower keeps their product in range.
        product, excess_sum, slope_sum = torch.ones_like(gains[..., None]), 0 * gains[..., None], 0 * gains[..., None]
        for band in bands:
            total, excess, slope = _terms(data.power[..., band], data.noise[..., band], gains, spectra[..., band])
            product, excess_sum = product * total, excess_sum + excess
            slope_sum = slope_sum + slope * spectra[..., None, band]
        return (product.clamp_max(torch.finfo(gains.dtype).max).log() + excess_sum).sum(-1), slope_sum.sum(-1)

    cost, gain_slope = sums(*(slice(i * third, (i + 1) * third) for i in range(3)))
    if bins % 3:
        last_cost, last_slope = sums(slice(3 * third, bins))
        cost, gain_slope = cost + last_cost, gain_slope + last_slope
    responsibilities, likelihood, new_gains, pull = _weigh_frames(
        cost, gain_slope if scaled else None, weights, gains, bins
    )
    slope = _terms(transposed.power, transposed.noise, spectra, gains)[2]
    return Expectation(responsibilities, likelihood, new_gains, (slope * pull.unsqueeze(-2)).sum(-1))


def maximise(spectra: Tensor, gains: Tensor, expected: Expectation) -> tuple[Tensor, Tensor]:
    """Steps 3 and 5: new weights and spectra, from the parameters that `expected` was computed with."""
    counts = expected.responsibilities.sum(-1, keepdim=True)
    kept = (expected.responsibilities * gains / expected.gains).sum(-1, keepdim=True)
    factor = (kept + spectra * expected.slope) / counts
    updated = torch.where(counts > MIN_COUNT, spectra * factor, spectra).clamp_min(FLOOR)
    return counts.squeeze(-1) / gains.shape[-1], updated


def _terms(power: Tensor, noise: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """D, P / D - 1 and G, each (..., state, row, column)."""
    total = rows.unsqueeze(-1) * columns.unsqueeze(-2) + noise.unsqueeze(-3)
    inverse = total.reciprocal()
    excess = power.unsqueeze(-3) * inverse - 1
    return total, excess, excess * inverse


def _weigh_frames(
    cost: Tensor, gain_slope: Tensor | None, weights: Tensor, gains: Tensor, bins: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Responsibilities, log-likelihood, new gains and each frame's weight in step 5.

    `cost` is the sum over bins of log D + P / D - 1, and `gain_slope` that of sigma G.
    """
    joint = weights.log().unsqueeze(-1) - cost
    best = joint.amax(-2, keepdim=True)
    odds = (joint - best).clamp_min(math.log(MIN_RESPONSIBILITY) - 1).exp()
    total = odds.sum(-2, keepdim=True)
    responsibilities = torch.threshold(odds / total, MIN_RESPONSIBILITY, 0.0)
    log_likelihood = (best + total.log()).squeeze(-2) - bins * (1 + math.log(math.pi))
    if gain_slope is None:
        return responsibilities, log_likelihood, gains, responsibilities * gains
    squared = gains.square()
    new_gains = torch.addcmul(gains, squared, gain_slope, value=1 / bins).clamp_min(MIN_GAIN)
    return responsibilities, log_likelihood, new_gains, responsibilities * squared / new_gains
