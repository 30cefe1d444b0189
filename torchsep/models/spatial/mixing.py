"""Mixing matrices (..., channel, source, freq or 1): real gains or complex responses, with unit columns."""

import torch
from torch import Tensor

from torchsep.kernels.planes import power


def unit_columns(mixing: Tensor) -> Tensor:
    """Scale each column to length 1. Where a response is zero, the source is taken to be in the centre."""
    peak = mixing.detach().abs().amax(-3, keepdim=True)
    mixing = torch.where(peak > 0, mixing / torch.where(peak > 0, peak, 1), 1)
    return mixing / power(mixing).sum(-3, keepdim=True).sqrt()


def resample(mixing: Tensor, bins: int) -> Tensor:
    """Responses that run from 0 Hz to half the sample rate, on another number of bins. Gains pass through."""
    if mixing.shape[-1] in (1, bins):
        return mixing
    below, above, fraction = neighbours(mixing, bins)
    # A column's overall phase is arbitrary, so turn neighbours to agree before blending them.
    above = above * (below * above.conj()).sum(-3, keepdim=True).sgn()
    return unit_columns(below + fraction * (above - below))


def neighbours(values: Tensor, bins: int) -> tuple[Tensor, Tensor, Tensor]:
    """For another number of bins along the last axis: the values below and above each, and how far between it lies."""
    position = torch.linspace(0, values.shape[-1] - 1, bins, dtype=values.real.dtype, device=values.device)
    index = position.long().clamp_max(values.shape[-1] - 2)
    return values[..., index], values[..., index + 1], position - index


def left_to_right(gains: Tensor) -> Tensor:
    """Sort the columns of (..., channel, source, 1) by their energy's centre along the channels."""
    channel = torch.arange(gains.shape[-3], device=gains.device)[:, None, None]
    order = (channel * gains.square()).sum(-3, keepdim=True).argsort(dim=-2, stable=True)
    return gains.take_along_dim(order, -2)
