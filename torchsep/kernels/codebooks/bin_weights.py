"""Weights lambda for the bins of a cost (Rapaport 2011, section 3.2.2), shaped like power (..., frame, freq)."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.bark import bark, ear_response

# With fewer weighted bins than this, any two spectra fit a frame exactly.
MIN_BINS = 3
# A recording has no absolute level, so hearing is taken to end this far under its mean.
HEARING, BARKS = 1e-5, 26


def around_mean(power: Tensor, gamma: float) -> Tensor:
    """The first rule: 1 + gamma (P - the frame's mean), and no less than 0."""
    return _or_even((1 + gamma * (power - power.mean(-1, keepdim=True))).clamp_min(0))


def ramp(power: Tensor, thresholds: tuple[float, float], weights: tuple[float, float]) -> Tensor:
    """Eq. 3.10, with P_min and P_max given as shares of the recording's greatest power."""
    low, high = (share * power.amax((-2, -1), keepdim=True) for share in thresholds)
    position = torch.where(power >= high, 1, (power - low) / (high - low))
    return _or_even(torch.where(power >= low, weights[0] + (weights[1] - weights[0]) * position, 0))


def learned(power: Tensor, typical: Tensor, exponent: float) -> Tensor:
    """The sources' typical power (freq,) to an exponent, at a mean of 1."""
    weights = typical**exponent
    return (weights / weights.mean()).expand_as(power)


def loudness(power: Tensor, target: Tensor, hertz: Tensor, compression: float) -> Tensor:
    """W of eq. 2.44 (Virtanen 2007), by which the `target` sums in each critical band to that band's loudness.

    For a band's power e after the ear, that is (e + t)^compression - t^compression, with t the threshold of hearing.
    The weights are scaled to keep the target's total.
    """
    index = bark(hertz).floor()
    bands = (index.unsqueeze(-1) == torch.arange(BARKS, device=hertz.device)).to(power)
    heard = (power * ear_response(hertz)) @ bands
    threshold = HEARING * heard.mean((-2, -1), keepdim=True) + FLOOR
    loud = (heard + threshold) ** compression - threshold**compression + FLOOR
    weights = (loud / (target @ bands + FLOOR)) @ bands.mT
    return weights * target.sum((-2, -1), keepdim=True) / (weights * target).sum((-2, -1), keepdim=True)


def _or_even(weights: Tensor) -> Tensor:
    """A frame that the rule leaves almost without weight gets the plain cost."""
    return torch.where((weights > 0).sum(-1, keepdim=True) >= MIN_BINS, weights, 1)
