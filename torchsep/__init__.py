"""Audio source separation with statistical models.

The public interface is what this module and `torchsep.metrics` export.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchsep.errors import ConfigError, InputError, TorchsepError

if TYPE_CHECKING:
    from torchsep import metrics
    from torchsep.api import separate
    from torchsep.separation import Separation

__version__ = "0.1.0"
__all__ = ["ConfigError", "InputError", "Separation", "TorchsepError", "metrics", "separate"]


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `torchsep --help` must not pay.
    if name == "metrics":
        return importlib.import_module("torchsep.metrics")
    if name in __all__:
        return getattr(importlib.import_module("torchsep.api"), name)
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")
