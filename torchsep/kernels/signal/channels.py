"""From several channels to one."""

import torch
from torch import Tensor


def loudest_column(products: Tensor) -> Tensor:
    """Of the channels' products (..., channel, channel), those with the loudest channel: (..., channel, 1)."""
    return products.take_along_dim(products.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None], -1)


def unexplained_share(products: Tensor) -> Tensor:
    """From those products: the share (...) of the energy that no multiple of the loudest channel accounts for."""
    powers, column = products.diagonal(dim1=-2, dim2=-1), loudest_column(products).squeeze(-1)
    return 1 - (column / powers.amax(-1, keepdim=True) * (column / powers.sum(-1, keepdim=True))).sum(-1)


def downmix(waveform: Tensor) -> Tensor:
    """The mean (..., sample) of the channels without their offsets, after turning over any that oppose the loudest."""
    centred = waveform - waveform.mean(-1, keepdim=True)
    signs = torch.where(loudest_column(centred @ centred.mT).mT < 0, -1, 1).to(centred)
    return (signs @ centred).squeeze(-2) / waveform.shape[-2]
