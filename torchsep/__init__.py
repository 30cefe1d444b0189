"""Audio source separation with statistical models.

The public interface is what this module and `torchsep.metrics` export.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchsep.errors import ConfigError, InputError, TorchsepError

if TYPE_CHECKING:
    from torchsep import metrics
    from torchsep.api import separate
    from torchsep.pipeline.separation import Separation
    from torchsep.spectral.model import Model, load_model
    from torchsep.training.api import train

__version__ = "0.1.0"
__all__ = [
    "ConfigError",
    "InputError",
    "Model",
    "Separation",
    "TorchsepError",
    "load_model",
    "metrics",
    "separate",
    "train",
]
_HOMES = {
    "Model": "spectral.model",
    "Separation": "pipeline.separation",
    "load_model": "spectral.model",
    "separate": "api",
    "train": "training.api",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `torchsep --help` must not pay.
    if name == "metrics":
        return importlib.import_module("torchsep.metrics")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchsep.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")
