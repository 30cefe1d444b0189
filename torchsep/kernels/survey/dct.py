"""Bayesian estimates under priors on DCT coefficients (Beierholm et al. 2004; Rapaport 2011, section 2.3).

    power, the squared coefficients (..., frame, size)    a source's weights (state,) and variances (..., state, size)

Every coefficient is on its own, with a mixture of Gaussians about zero as its prior.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.codebooks.factorial import joint_log_prior, joint_sum, shares
from torchsep.kernels.constants import constant
from torchsep.kernels.planes import add_up
from torchsep.kernels.signal.stft import Stft


@constant
def _cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, (sample, coefficient)."""
    steps = torch.arange(size, dtype=torch.float64)
    table = torch.cos((steps.unsqueeze(-1) + 0.5) * steps * (math.pi / size)) * math.sqrt(2 / size)
    table[:, 0] /= math.sqrt(2)
    return table.to(like, non_blocking=True)


def analyse(signal: Tensor, stft: Stft) -> Tensor:
    """The DCT (..., frame, size) of the STFT's windowed frames. White noise keeps its variance."""
    return torch.fft.irfft(stft.analyse(signal), stft.length, norm="ortho") @ _cosines(stft.length, signal)


def synthesise(coefficients: Tensor, stft: Stft, samples: int) -> Tensor:
    return stft.synthesise(torch.fft.rfft(coefficients @ _cosines(stft.length, coefficients).mT, norm="ortho"), samples)


def posteriors(power: Tensor, log_weights: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Of the states, (..., frame, state, size), and the log-likelihood (...). `log_weights` are (state, 1)."""
    variances = variances.unsqueeze(-3)
    logs = torch.addcmul(log_weights - (2 * math.pi * variances).log() / 2, power.unsqueeze(-2), -0.5 / variances)
    totals = logs.logsumexp(-2, keepdim=True)
    return logs.sub_(totals).exp_(), totals.sum((-3, -2, -1))


def laplacian_variances(states: int, like: Tensor) -> Tensor:
    """(state, 1): equally likely variances whose mixture is near a Laplacian of variance 1.

    That is exactly a mixture with exponentially distributed variances. These are the means of their quantiles.
    """
    tails = torch.arange(states, 0, -1, dtype=like.dtype, device=like.device) / states
    return -states * pad(tails * (1 - tails.log()), (0, 1)).diff().unsqueeze(-1)


def em_step(power: Tensor, weights: Sequence[Tensor], variances: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior means over the mixture (..., source, frame, size), what EM multiplies each source's variances by
    (..., source), and the log-likelihood (...).

    In a joint state of total variance V, a source of variance v has the mean (v / V) x, and E[s^2] / v is
    1 + (v / V) (x^2 / V - 1).
    """
    inverse, log_prior = 1 / (total := joint_sum(variances)), joint_log_prior(weights).mT
    wiener = torch.stack([shares(variances, inverse, source) for source in range(len(variances))], -3)
    masks, slopes, scores = [], [], []
    for frames in frame_blocks(power.shape[-2], power[..., 0, :].numel() * total.shape[-2], power):
        posterior, score = posteriors(power[..., frames, :], log_prior, total)
        masks.append(torch.stack([(posterior * share.unsqueeze(-3)).sum(-2) for share in wiener.unbind(-3)], -3))
        surprise = (posterior * power[..., frames, None, :]).sum(-3) * inverse - posterior.sum(-3)
        slopes.append((wiener * surprise.unsqueeze(-3)).sum((-2, -1)))
        scores.append(score)
    return torch.cat(masks, -2), 1 + add_up(slopes) / math.prod(power.shape[-2:]), add_up(scores)
