"""The best one-to-one assignment for a whole batch of score tables."""

import functools
import itertools

import torch
from torch import Tensor


def best_assignment(scores: Tensor) -> Tensor:
    """For scores (..., row, column), the column (..., row) of each row that gives the highest total.

    Dynamic programming over sets of columns is exact in N 2^N steps, where trying every order takes N!.
    """
    # A blocking copy would make the host wait for the device.
    levels = [
        [torch.tensor(table).to(scores.device, non_blocking=True) for table in level]
        for level in _subsets(scores.shape[-1])
    ]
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
    """Permute the axis of `values` that is the last of `order`, whose leading axes they share. It copies whole rows."""
    rows = torch.arange(order[..., 0].numel(), device=order.device).view(*order.shape[:-1], 1) * order.shape[-1]
    return values.flatten(0, order.ndim - 1).index_select(0, (rows + order).flatten()).view(values.shape)


@functools.cache
def _subsets(size: int) -> list[tuple[list[tuple[int, ...]], list[list[int]]]]:
    """For each set size: the sets' members, and the index of the smaller set left by removing each member."""
    levels = []
    smaller: dict[tuple[int, ...], int] = {(): 0}
    for count in range(1, size + 1):
        sets = list(itertools.combinations(range(size), count))
        levels.append((sets, [[smaller[subset[:i] + subset[i + 1 :]] for i in range(count)] for subset in sets]))
        smaller = {subset: index for index, subset in enumerate(sets)}
    return levels
