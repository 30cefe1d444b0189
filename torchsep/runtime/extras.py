"""Loading torchaudio, which only MFCCs and the recipe of the default models need."""

import importlib
from types import ModuleType

from torchsep.runtime.errors import ConfigError, one_line


def torchaudio() -> ModuleType:
    """Imported on first use: it fails beside another build of torch, which must not break the rest."""
    try:
        return importlib.import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        raise ConfigError(
            f"this needs torchaudio, which does not load ({one_line(error)[:160]}); "
            "install torch and torchaudio together, from the same index"
        ) from None
