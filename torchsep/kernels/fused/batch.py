"""Tensors as the fused forms take them: contiguous, and with one batch axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

MAX_SOURCES = 16
PRECISIONS = (torch.float32, torch.complex64), (torch.float64, torch.complex128)
# A contiguous tensor, and the shape in which a kernel sees it.
Flat = tuple[Tensor, tuple[int, ...]]


class UnsuitableError(Exception):
    """These arguments are for the torch form."""


class Batch:
    """Each input comes with its own axes: their sizes, or their number if it has them in full.

    It calls torch only where it must copy or broadcast, since a kernel may take less time than twenty such calls.
    """

    def __init__(self, *given: tuple[Tensor | None, int | Sequence[int]]) -> None:
        shapes = [
            None if x is None else (x.shape, x.shape[x.ndim - trailing :] if isinstance(trailing, int) else trailing)
            for x, trailing in given
        ]
        leading = {shape[: max(0, len(shape) - len(trailing))] for shape, trailing in filter(None, shapes)}
        self.shape = tuple(leading.pop() if len(leading) == 1 else _broadcast(leading))
        first = next(x for x, _ in given if x is not None)
        self.items, self.device = math.prod(self.shape), first.device
        self._dtypes = PRECISIONS[first.dtype in PRECISIONS[1]]
        # Each with its flat shape, whose batch axis is 1 if all items share it.
        self.inputs = [
            None if x is None or pair is None else self._flat(x, *pair)
            for (x, _), pair in zip(given, shapes, strict=True)
        ]

    def new(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return torch.empty((*self.shape, *shape), dtype=dtype or self._dtypes[0], device=self.device)

    def flat(self, output: Tensor) -> Flat:
        return output, (self.items, *output.shape[len(self.shape) :])

    def _flat(self, tensor: Tensor, shape: torch.Size, trailing: Sequence[int]) -> Flat:
        if tensor.dtype not in self._dtypes or 0 in shape or tensor.device != self.device:
            raise UnsuitableError
        if tensor.is_conj() or tensor.is_neg():
            tensor = tensor.resolve_conj().resolve_neg()
        if shape == (*self.shape, *trailing) and tensor.is_contiguous():
            return tensor, (self.items, *trailing)
        leading = range(len(shape) - len(trailing))
        if all(shape[axis] == 1 or not tensor.stride(axis) for axis in leading):
            return tensor[(0,) * len(leading)].expand(*trailing).contiguous(), (1, *trailing)
        return tensor.expand(*self.shape, *trailing).contiguous(), (self.items, *trailing)


def _broadcast(shapes: set[torch.Size]) -> list[int]:
    # torch.broadcast_shapes would import a symbolic algebra system.
    axes = max(map(len, shapes))
    return [max(sizes) for sizes in zip(*((1,) * (axes - len(shape)) + tuple(shape) for shape in shapes), strict=True)]


def require(holds: object) -> None:
    if not holds:
        raise UnsuitableError


def is_plain_kl(
    bases: Tensor, cost: str, sparsity: Tensor | float, continuity: float, bin_weights: Tensor | None
) -> bool:
    """Whether `activation_step` has none of the extensions that only its torch form knows."""
    return (
        cost == "kl"
        and bases.shape[-2] == 1
        and not continuity
        and bin_weights is None
        and not isinstance(sparsity, Tensor)
    )
