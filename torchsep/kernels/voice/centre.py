"""The centre of the stereo image, where a lead voice usually is."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.channels import loudest_column
from torchsep.kernels.signal.neighbourhood import local_mean

# If one direction explains all but this share of the channels' power, they count as one panned channel.
ONE_DIRECTION = 3e-3


def centre_direction(waveform: Tensor) -> Tensor:
    """Unit gains (..., channel, 1) of the centre of (..., channel, sample).

    They are equal, with any channel turned over that opposes the loudest, unless all the sound has one direction.
    """
    products = waveform @ waveform.mT
    powers = products.diagonal(dim1=-2, dim2=-1)
    column = loudest_column(products)
    direction = torch.nn.functional.normalize(column / powers.amax(-1)[..., None, None].clamp_min(FLOOR**2), dim=-2)
    alone = direction.mT @ products @ direction > (1 - ONE_DIRECTION) * powers.sum(-1)[..., None, None]
    return torch.where(alone, direction, torch.where(column < 0, -1, 1).to(direction) / waveform.shape[-2] ** 0.5)


def basis(direction: Tensor) -> Tensor:
    """An orthogonal matrix (..., channel, channel) whose first column is the direction or its opposite."""
    identity = torch.eye(direction.shape[-2], dtype=direction.dtype, device=direction.device)
    mirror = direction + identity[:, :1] * torch.where(direction[..., :1, :] < 0, -1, 1)
    return 2 * mirror @ mirror.mT / (mirror.mT @ mirror) - identity


def centre_share(mid: Tensor, side: Tensor, weight: float, neighbourhood: tuple[int, int]) -> Tensor:
    """The Wiener mask max(0, 1 - weight S / M) for local means of the mid's and a side's power (..., frame, freq).

    Diffuse sound is as strong in the mid as in a side, so a weight of 1 removes just that.
    """
    mid, side = local_mean(mid, neighbourhood), local_mean(side, neighbourhood)
    return (mid - weight * side).div_(mid + FLOOR).clamp_min_(0)
