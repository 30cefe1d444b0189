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
from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import FLOOR, reuse
from torchsep.kernels.spectral.noisy import NoisyPower, above_rounding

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


class Iteration(NamedTuple):
    expected: Expectation
    weights: Tensor
    spectra: Tensor


@fusable
def gsmm_iteration(data: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool) -> Iteration:
    """Algorithm 1, once."""
    expected = expect_blocked(data, weights, spectra, gains, scaled)
    return Iteration(expected, *maximise(spectra, gains, expected))


@fusable
def expect_blocked(
    data: NoisyPower,
    weights: Tensor,
    spectra: Tensor,
    gains: Tensor,
    scaled: bool,
    temperature: float = 1,
    bin_weights: Tensor | None = None,
) -> Expectation:
    """Steps 1, 2 and, if `scaled`, 4, in blocks of frames that reuse two buffers.

    Decoding may divide the costs by a `temperature`, and weigh each point by `bin_weights` (..., frame, freq) whose
    mean in each frame is 1. The log-likelihood is then off by a constant.
    """
    batch, (states, frames), bins = gains.shape[:-2], gains.shape[-2:], spectra.shape[-1]
    blocks = frame_blocks(frames, spectra.numel(), spectra)
    buffers = spectra.new_empty(2, spectra.numel() * blocks[0].stop)
    minus_one = spectra.new_full((), -1)
    shapes = spectra.unsqueeze(-2)
    slope_sum, results = torch.zeros_like(shapes), []
    for block in blocks:
        gain = gains[..., block]
        total, slope = buffers[:, : gain.numel() * bins].view(2, *batch, states, -1, bins)
        total = torch.addcmul(data.noise[..., None, block, :], gain.unsqueeze(-1), shapes, out=reuse(total))
        slope = torch.addcdiv(minus_one, data.power[..., None, block, :], total, out=reuse(slope))
        emphasis = None if bin_weights is None else bin_weights[..., None, block, :]
        cost = (slope if emphasis is None else slope.mul_(emphasis)).sum(-1)
        slope.div_(total)
        total = torch.log(total, out=reuse(total))
        cost += (total if emphasis is None else total.mul_(emphasis)).sum(-1)
        if temperature != 1:
            cost /= temperature
        *result, pull = _responsibilities(
            cost, (shapes @ slope.mT).squeeze(-2) if scaled else None, weights, gain, bins
        )
        slope_sum += pull.unsqueeze(-2) @ slope
        results.append(result)
    responsibilities, log_likelihood, new_gains = (torch.cat(pieces, -1) for pieces in zip(*results, strict=True))
    return Expectation(responsibilities, log_likelihood, new_gains, slope_sum.squeeze(-2))


def expect_clean(power: Tensor, weights: Tensor, spectra: Tensor, scaled: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The case of no noise, in which the sums over bins are one matrix product and the gains have a closed form.

    Returns the responsibilities and best gains, (..., state, frame), and the log-likelihood (..., frame).
    """
    bins = spectra.shape[-1]
    fit = spectra.reciprocal() @ power.mT
    gains = (fit / bins).clamp_min(MIN_GAIN) if scaled else torch.ones_like(fit)
    cost = (bins * gains.log() if scaled else fit - bins) + spectra.log().sum(-1, keepdim=True)
    responsibilities, log_likelihood, _, _ = _responsibilities(cost, None, weights, gains, bins)
    return responsibilities, gains, log_likelihood


@fusable
def clean_statistics(
    power: Tensor, weights: Tensor, spectra: Tensor, scaled: bool, chosen: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The responsibilities times `chosen` (..., frame), each state's sum of those times P / g, and the likelihood."""
    responsibilities, gains, log_likelihood = expect_clean(power, weights, spectra, scaled)
    responsibilities = responsibilities if chosen is None else responsibilities * chosen.unsqueeze(-2)
    return responsibilities, (responsibilities / gains) @ power, log_likelihood


def maximise(spectra: Tensor, gains: Tensor, expected: Expectation) -> tuple[Tensor, Tensor]:
    """Steps 3 and 5: new weights and spectra, from the parameters that `expected` was computed with."""
    counts = expected.responsibilities.sum(-1, keepdim=True)
    kept = (expected.responsibilities * gains / expected.gains).sum(-1, keepdim=True)
    factor = (kept + spectra * expected.slope) / counts.clamp_min(MIN_COUNT)
    updated = torch.where(counts > MIN_COUNT, spectra * above_rounding(factor), spectra).clamp_min(FLOOR)
    return counts.squeeze(-1) / gains.shape[-1], updated


def _responsibilities(
    cost: Tensor, gain_slope: Tensor | None, weights: Tensor, gains: Tensor, bins: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Responsibilities, log-likelihood, new gains and each frame's weight in step 5.

    `cost` is the sum over bins of log D + P / D - 1, and `gain_slope` that of sigma G.
    """
    joint = weights.log().unsqueeze(-1) - cost
    best = joint.amax(-2, keepdim=True)
    relative = (joint - best).clamp_min(math.log(MIN_RESPONSIBILITY) - 1).exp()
    total = relative.sum(-2, keepdim=True)
    responsibilities = torch.threshold(relative / total, MIN_RESPONSIBILITY, 0.0)
    log_likelihood = (best + total.log()).squeeze(-2) - bins * (1 + math.log(math.pi))
    if gain_slope is None:
        return responsibilities, log_likelihood, gains, responsibilities * gains
    new_gains = (gains * above_rounding(1 + gains * gain_slope / bins)).clamp_min(MIN_GAIN)
    return responsibilities, log_likelihood, new_gains, responsibilities * gains.square() / new_gains
