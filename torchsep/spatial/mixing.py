"""Mixing matrices (..., channel, source, freq or 1): real gains or complex responses, with unit columns."""

import torch
from torch import Tensor

from torchsep.kernels.planes import power


def unit_columns(mixing: Tensor) -> Tensor:
    """Scale each column to length 1. Where a response is zero, the source is taken to be in the centre."""
    peak = mixing.abs().amax(-3, keepdim=True)
    mixing = torch.where(peak > 0, mixing / peak, 1)
    return mixing / power(mixing).sum(-3, keepdim=True).sqrt()


def resample(mixing: Tensor, bins: int) -> Tensor:
    """Responses that run from 0 Hz to half the sample rate, on another number of bins. Gains pass through."""
    given = mixing.shape[-1]
    if given in (1, bins):
        return mixing
    position = torch.linspace(0, given - 1, bins, dtype=mixing.real.dtype, device=mixing.device)
    index = position.long().clamp_max(given - 2)
    below, above = mixing[..., index], mixing[..., index + 1]
    # A column's overall phase is arbitrary, so turn neighbours to agree before blending them.
    above = above * (below * above.conj()).sum(-3, keepdim=True).sgn()
    return unit_columns(below + (position - index) * (above - below))


def left_to_right(gains: Tensor) -> Tensor:
    """Sort the columns of (..., channel, source, 1) by their energy's centre along the channels."""
    channel = torch.arange(gains.shape[-3], device=gains.device)[:, None, None]
    order = (channel * gains.square()).sum(-3, keepdim=True).argsort(dim=-2, stable=True)
    return gains.take_along_dim(order, -2)
