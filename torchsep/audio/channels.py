"""From several channels to one."""

import torch
from torch import Tensor


def downmix(waveform: Tensor) -> Tensor:
    """The mean (..., sample) of the channels without their offsets, after turning over any that oppose the loudest."""
    centred = waveform - waveform.mean(-1, keepdim=True)
    products = centred @ centred.mT
    loudest = products.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    signs = torch.where(products.take_along_dim(loudest, -2) < 0, -1, 1).to(centred)
    return (signs @ centred).squeeze(-2) / waveform.shape[-2]
