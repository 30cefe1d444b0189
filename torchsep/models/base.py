"""What all models have in common."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torchsep.kernels.parallel import workers
from torchsep.kernels.spatial.assignment import reorder
from torchsep.runtime.devices import exact_arithmetic
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.workers import end_native_threads


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The base of every model. `history` (..., iteration) is the log-likelihood before each iteration of its fit."""

    history: Tensor | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        shown = {name: tuple(x.shape) if isinstance(x, Tensor) else x for name, x in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{name}={x}' for name, x in shown.items() if x is not None)})"

    def to(self, device: str | torch.device | None = None, dtype: torch.dtype | None = None) -> Self:
        """The same model on another device, or in another real precision."""

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(device=device, dtype=dtype.to_complex() if dtype and tensor.is_complex() else dtype)

        return map_tensors(moved, self)

    def like(self, data: Tensor) -> Self:
        """The same model on the device and in the precision of a tensor."""
        return self.to(data.device, data.real.dtype)

    def reordered(self, order: Tensor) -> Self:
        """With source order[..., n] in place n, for a model whose last batch axis is the source."""
        return map_tensors(
            lambda tensor: (
                reorder(tensor, order) if tensor.numel() and tensor.shape[: order.ndim] == order.shape else tensor
            ),
            self,
        )


def map_tensors(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Rebuild a model, or a tuple of them, with a function of each of its tensors and the others' in that place."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, tuple):
        return tuple(map_tensors(function, *parts) for parts in zip(first, *others, strict=True))
    if not isinstance(first, Fitted):
        return first
    names = [field.name for field in dataclasses.fields(first)]
    parts = {name: map_tensors(function, *(getattr(model, name) for model in (first, *others))) for name in names}
    return dataclasses.replace(first, **parts)


@contextmanager
def fit_context(seed: int, fitting: Fitting | None = None) -> Iterator[Fitting]:
    """Yield the caller's `fitting`, or a seeded one, with autograd, autocast and TF32 off."""
    try:
        with torch.no_grad(), exact_arithmetic():
            yield fitting or Fitting.seeded(seed)
    finally:
        if fitting is None and not workers.get():  # it is the caller's own call, and not a layer's
            end_native_threads()
