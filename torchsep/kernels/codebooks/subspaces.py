"""Grouping independent components into subspaces (Casey and Westner 2000; Rapaport 2011, section 2.3)."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsep.kernels.planes import FLOOR

# Each distribution is mixed with this share of an even one, which keeps every divergence finite.
SMOOTHING = 1e-2


def divergences(profiles: Tensor) -> Tensor:
    """The symmetric KL divergence (..., component, component) of profiles (..., component, value) of any level."""
    shares = profiles / profiles.sum(-1, keepdim=True).clamp_min(FLOOR) + SMOOTHING / profiles.shape[-1]
    shares = shares / shares.sum(-1, keepdim=True)
    crossed = shares @ shares.log().mT
    one_way = crossed.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) - crossed
    return one_way + one_way.mT


def grouped(distances: Tensor, masses: Tensor, groups: int) -> Tensor:
    """The membership (..., group, component), by Ward's rule: the two groups whose union adds least spread merge.

    `distances` (..., component, component) count as squared, and each component weighs as its mass (..., component).
    """
    count = distances.shape[-1]
    itself = torch.eye(count, dtype=distances.dtype, device=distances.device)
    members = itself.expand_as(distances)
    for _ in range(count - groups):
        weights = members * masses.unsqueeze(-2)
        sizes = weights.sum(-1, keepdim=True)
        means = weights / sizes.clamp_min(FLOOR**2)
        between = means @ distances @ means.mT
        within = between.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) / 2
        added = (between - within - within.mT) * sizes * sizes.mT / (sizes + sizes.mT).clamp_min(FLOOR**2)
        alive = members.amax(-1, keepdim=True)
        pair = torch.where((alive * alive.mT).triu(1) > 0, added, torch.inf).flatten(-2).argmin(-1)
        kept, gone = (one_hot(index, count).to(distances).unsqueeze(-1) for index in (pair // count, pair % count))
        members = members + (kept - gone) * (gone.mT @ members)
    return members.take_along_dim(members.amax(-1).topk(groups).indices.unsqueeze(-1), -2)


def from_low_to_high(members: Tensor, spectra: Tensor) -> Tensor:
    """The groups (..., group, component) in the order of their mean frequency, from powers (..., component, freq)."""
    profiles = members @ spectra
    bins = torch.arange(profiles.shape[-1], dtype=profiles.dtype, device=profiles.device)
    return members.take_along_dim((profiles @ bins / (profiles.sum(-1) + FLOOR)).argsort(-1).unsqueeze(-1), -2)
