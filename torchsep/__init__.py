"""Audio source separation with statistical models.

The public interface is what this module exports, and what `experiments`, `functional`, `layers`, `metrics`, `models`,
`nn` and `training` do.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchsep import compat
from torchsep.runtime.errors import CancelledError, ConfigError, InputError, TorchsepError

if TYPE_CHECKING:
    from torchsep import experiments, functional, layers, metrics, models, nn, training
    from torchsep.api import separate
    from torchsep.models.trained import Model, load_model
    from torchsep.pipeline.result import Separation
    from torchsep.training.api import train

__version__ = "0.2.0"
__all__ = [
    "CancelledError",
    "ConfigError",
    "InputError",
    "Model",
    "Separation",
    "TorchsepError",
    "experiments",
    "functional",
    "layers",
    "load_model",
    "metrics",
    "models",
    "nn",
    "separate",
    "train",
    "training",
]

_HOMES = {
    "Model": "models.trained",
    "Separation": "pipeline.result",
    "load_model": "models.trained",
    "separate": "api",
    "train": "training.api",
}

compat.install()


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `torchsep --help` must not pay.
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchsep.{_HOMES[name]}"), name)
    if name in __all__ or name in compat.MOVED:
        return importlib.import_module(f"torchsep.{name}")
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")
