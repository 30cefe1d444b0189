"""Batched K-means."""

import torch
from torch import Tensor

from torchsep.kernels.parallel import halves, spread
from torchsep.kernels.planes import running_sum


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

    def offsets(centres: Tensor) -> Tensor:
        """Squared distances, less each point's own squared norm."""
        return _product(-2 * centres, points.mT).add_(centres.square().sum(-1, keepdim=True))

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
        centres = torch.where(counts > 0, _product(members, points) / counts, centres)
    return offsets(centres)


def _product(rows: Tensor, shared: Tensor) -> Tensor:
    """(..., restart, a, b) times (..., 1, b, c), without a copy of `shared` for each restart."""
    return (rows.flatten(-3, -2) @ shared.squeeze(-3)).unflatten(-2, rows.shape[-3:-1])
