"""Making tables on the host, and keeping those that depend on no data."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Table = TypeVar("Table")
# A subclass may have no values of its own, as a fake or a distributed tensor has not.
PLAIN_TYPES: tuple[type, ...] = (Tensor,)


def has_default_device() -> bool:
    """Whether the caller may have set one in this thread. It is a mode, which slows every torch call."""
    return bool(torch._C._is_torch_function_mode_enabled())


def cpu_by_default(function: Callable[Arguments, Table]) -> Callable[Arguments, Table]:
    """Its tensors that name no device are made on the CPU, whatever default the caller has set."""

    @functools.wraps(function)
    def on_the_cpu(*arguments: Arguments.args, **options: Arguments.kwargs) -> Table:
        if not has_default_device():
            return function(*arguments, **options)
        with torch.device("cpu"):
            return function(*arguments, **options)

    return on_the_cpu


def constant(make: Callable[..., Table]) -> Callable[..., Table]:
    """Keep the last results of make(*hashables, like) for each device and precision. Callers must not change them."""

    @functools.lru_cache(64)
    def kept(arguments: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Table:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            return cpu_by_default(make)(*arguments, torch.empty(0, dtype=dtype, device=device))

    @functools.wraps(make)
    def table(*arguments: Any) -> Table:
        *hashables, like = arguments
        return kept(tuple(hashables), like.dtype, like.device) if is_plain(like) else make(*arguments)

    return table


def uploaded(table: Tensor, like: Tensor) -> Tensor:
    """A CPU tensor on the device of `like`, and if it holds floats in that precision. The host does not wait."""
    dtype = like.real.dtype if table.is_floating_point() else table.dtype
    return table.to(dtype).to(like.device, non_blocking=True)


def is_plain(tensor: Tensor) -> bool:
    """Whether it simply holds values, and is not being traced, faked or mapped over."""
    return (
        type(tensor) in PLAIN_TYPES
        and not torch.compiler.is_compiling()
        and not torch._C._are_functorch_transforms_active()
    )
