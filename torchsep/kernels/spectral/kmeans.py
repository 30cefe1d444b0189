"""Batched K-means."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.kernels.fused import TORCH_FORMS, fusable
from torchsep.kernels.parallel import halves, spread
from torchsep.kernels.planes import running_sum

# The fused forms are for points with at least this many features, such as spectra.
MANY_FEATURES = 64


def kmeans(points: Tensor, draws: Tensor, iterations: int) -> Tensor:
    """Cluster (..., point, feature) and return the one-hot membership (..., cluster, point).

    `draws` (cluster, restart) holds uniform random numbers for k-means++ starts, of which the tightest result is
    kept. A cluster can end up empty.
    """
    points = points.unsqueeze(-3)
    norms = points.square().sum(-1).unsqueeze(-2)
    table = torch.cat(
        spread(lambda some_draws: _restarts(points, norms, some_draws, iterations), halves(draws, -1)), -3
    )
    tightest = table.amin(-2, keepdim=True).sum(-1, keepdim=True).argmin(-3, keepdim=True)
    table = table.take_along_dim(tightest, -3).squeeze(-3)
    return torch.zeros_like(table).scatter_(-2, table.min(-2, keepdim=True).indices, 1)


def _restarts(points: Tensor, norms: Tensor, draws: Tensor, iterations: int) -> Tensor:
    """The last offsets (..., restart, cluster, point)."""
    products, sums = (
        kernel if points.shape[-1] >= MANY_FEATURES else TORCH_FORMS[kernel.__name__]
        for kernel in (centre_products, member_sums)
    )

    def offsets(centres: Tensor) -> Tensor:
        """Squared distances, less each point's own squared norm."""
        return _for_all(products, -2 * centres, points).add_(centres.square().sum(-1, keepdim=True))

    chances, chosen = torch.ones_like(norms), []
    for draw in draws[..., None, None]:
        cumulative = running_sum(chances)
        index = (cumulative < draw * cumulative[..., -1:]).sum(-1, keepdim=True)
        chosen.append(points.take_along_dim(index, -2))
        distances = (offsets(chosen[-1]) + norms).clamp_min(0)
        chances = distances if len(chosen) == 1 else chances.minimum(distances)
    centres = torch.cat(chosen, -2)
    for _ in range(iterations):
        table = offsets(centres)
        members = table.eq_(table.amin(-2, keepdim=True))
        counts = members.sum(-1, keepdim=True)
        centres = torch.where(counts > 0, _for_all(sums, members, points) / counts, centres)
    return offsets(centres)


def _for_all(product: Callable[[Tensor, Tensor], Tensor], rows: Tensor, points: Tensor) -> Tensor:
    """For rows (..., restart, cluster, any), without a copy of the points (..., 1, point, feature) for each restart."""
    return product(rows.flatten(-3, -2), points.squeeze(-3)).unflatten(-2, rows.shape[-3:-1])


@fusable
def centre_products(centres: Tensor, points: Tensor) -> Tensor:
    """(..., centre, point)"""
    return centres @ points.mT


@fusable
def member_sums(members: Tensor, points: Tensor) -> Tensor:
    """(..., cluster, feature), from the one-hot membership (..., cluster, point)."""
    return members @ points
