"""The best one-to-one assignment for a whole batch of score tables."""

import itertools

import torch
from torch import Tensor

from torchsep.kernels.constants import constant, uploaded

# Up to this size, a GPU tries every order at once. That is more arithmetic, in far fewer launches.
FEW = 7


def best_assignment(scores: Tensor) -> Tensor:
    """For finite scores (..., row, column), the column (..., row) of each row that gives the highest total.

    Among equals, the last row gets the lowest column that it can, and so on backwards.
    """
    return _by_subsets(scores) if scores.is_cpu or scores.shape[-1] > FEW else _by_orders(scores)


def _by_orders(scores: Tensor) -> Tensor:
    orders, members = _orders(scores.shape[-1], scores)
    return orders[(scores.flatten(-2) @ members).argmax(-1, keepdim=True)].squeeze(-2)


def _by_subsets(scores: Tensor) -> Tensor:
    """Dynamic programming over sets of columns is exact in N 2^N steps, where trying every order takes N!."""
    levels = _levels(scores.shape[-1], scores)
    totals, choices = scores.new_zeros(*scores.shape[:-2], 1), []
    for row, (members, remainders) in enumerate(levels):
        totals, choice = (totals[..., remainders] + scores[..., row, members]).max(-1)
        choices.append(choice)
    subset, columns = torch.zeros_like(choices[-1]), []
    for (members, remainders), choice in zip(reversed(levels), reversed(choices), strict=True):
        position = choice.gather(-1, subset)
        columns.append(members[subset, position])
        subset = remainders[subset, position]
    return torch.cat(columns[::-1], -1)


def reorder(values: Tensor, order: Tensor) -> Tensor:
    """Permute the axis of `values` that is the last of `order`, whose leading axes they share."""
    if not values.is_cpu:
        return values.gather(order.ndim - 1, order[(..., *[None] * (values.ndim - order.ndim))].expand_as(values))
    # On a CPU, copying whole rows is several times as fast.
    rows = torch.arange(order[..., 0].numel()).view(*order.shape[:-1], 1) * order.shape[-1]
    return values.flatten(0, order.ndim - 1).index_select(0, (rows + order).flatten()).view(values.shape)


@constant
def _orders(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Every order (order, row), and which entries of a flattened table each one sums: (entry, order)."""
    orders = torch.tensor(list(itertools.permutations(range(size)))).flip(-1)
    return uploaded(orders, like), uploaded(torch.eye(size)[orders].flatten(1).T, like)


@constant
def _levels(size: int, like: Tensor) -> list[list[Tensor]]:
    return [[uploaded(torch.tensor(table), like) for table in level] for level in _subsets(size)]


def _subsets(size: int) -> list[tuple[list[tuple[int, ...]], list[list[int]]]]:
    """For each set size: the sets' members, and the index of the smaller set left by removing each member."""
    levels = []
    smaller: dict[tuple[int, ...], int] = {(): 0}
    for count in range(1, size + 1):
        sets = list(itertools.combinations(range(size), count))
        levels.append((sets, [[smaller[subset[:i] + subset[i + 1 :]] for i in range(count)] for subset in sets]))
        smaller = {subset: index for index, subset in enumerate(sets)}
    return levels
