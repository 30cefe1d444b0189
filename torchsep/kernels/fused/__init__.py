"""Fused forms of the hottest kernels: C++ on a CPU, and Triton on CUDA.

A kernel is defined by its torch form, which `fusable` marks. A fused form of the same name stands in for it where the
data is float32 and autograd is off, unless it returns None for those arguments. A few take float64 too.
"""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchsep.kernels.constants import is_plain
from torchsep.kernels.parallel import undivided

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
VARIABLE = "TORCHSEP_KERNELS"
TORCH_FORMS: dict[str, Callable[..., Any]] = {}

_chosen = [os.environ.get(VARIABLE) or "auto"]


def chosen() -> str:
    """An instruction set, `torch` for no fused forms, `triton` to build those however short the job, or `auto`."""
    return _chosen[-1]


@contextmanager
def choosing(choice: str) -> Iterator[None]:
    """For the whole process, as the environment variable does."""
    _chosen.append(choice)
    try:
        yield
    finally:
        _chosen.pop()


def fusable(torch_form: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    name = torch_form.__name__
    assert name not in TORCH_FORMS, "each kernel needs a name of its own"
    TORCH_FORMS[name], threaded = torch_form, undivided(torch_form)

    @functools.wraps(torch_form)
    def kernel(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.is_grad_enabled() or not (forms := forms_for(like := _first_tensor(arguments), name)):
            return torch_form(*arguments, **options)
        result = forms.run(name, arguments, options, like.device)
        return threaded(*arguments, **options) if result is None else result

    return kernel


def forms_for(like: Tensor, kernel: str = "") -> Any:
    """The module of the fused forms for tensors like this one, if it can run and has any `kernel` that is named."""
    if chosen() == "torch" or not is_plain(like) or not (forms := _module(like.device.type)):
        return None
    if kernel and kernel not in forms.FORMS:
        return None
    double = like.dtype in (torch.float64, torch.complex128) and kernel in forms.IN_FLOAT64
    return forms if (double or like.dtype in (torch.float32, torch.complex64)) and forms.usable(like.device) else None


@functools.cache
def _module(device: str) -> Any:
    return importlib.import_module(f"{__name__}.{device}") if device in ("cpu", "cuda") else None


def _first_tensor(arguments: tuple[Any, ...]) -> Tensor:
    return next(
        value
        for given in arguments
        for value in (given if isinstance(given, tuple) else (given,))
        if isinstance(value, Tensor)
    )
