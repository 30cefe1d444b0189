"""Deciding when `torch.compile` repays its cost, and carrying on without it when it cannot run."""

import functools
import logging
from collections.abc import Callable
from typing import Any, Literal

import torch

from torchsep.runtime.errors import one_line

CompileMode = Literal["auto"] | bool

# Compiling takes about 30 s, and saves about 2 ns per element and iteration on two CPU cores.
BREAK_EVEN_ELEMENTS = 1.5e10
# A GPU gets through the same work about this much sooner, but compiles no faster.
GPU_SPEED_UP = 20

log = logging.getLogger(__name__)
_failed: set[Callable[..., Any]] = set()


def worth_compiling(mode: CompileMode, elements: float, device: torch.device) -> bool:
    """Whether to compile a kernel that will visit this many elements over all its iterations."""
    if mode != "auto":
        return mode
    return elements > BREAK_EVEN_ELEMENTS * (1 if device.type == "cpu" else GPU_SPEED_UP)


def can_compile(kernel: Callable[..., Any]) -> bool:
    """False once compiling this kernel has failed."""
    return kernel not in _failed


def run_compiled(kernel: Callable[..., Any], *arguments: Any) -> Any | None:
    """Run a kernel that compiles its parts with `jit`. None where that fails, as without a C++ compiler."""
    if not can_compile(kernel):
        return None
    try:
        return kernel(*arguments, jit=_compiled)
    except Exception as error:  # its failures share no type, and a real fault shows again in the uncompiled kernel
        _failed.add(kernel)
        log.warning("torch.compile is not usable here, so kernels run uncompiled (%.160s)", one_line(error))
        return None


@functools.cache
def _compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(kernel, fullgraph=True)
