"""Experiments of one's own: subclass `Task`, and name it in an experiment's file."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsep.experiments.task import Task

__all__ = ["Task"]


def __getattr__(name: str) -> Any:
    # The demo uses this package's instruments, and has no use for Hydra or the trainers.
    if name in __all__:
        return importlib.import_module(f"{__name__}.task").Task
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
