"""What earlier releases had and today's code does without. This module keeps their module paths."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

from torchsep.compat.fields import deprecated

# Each old module with the one that has its names now; None for a mere folder. Pickled results name those of `spectral`,
# `audio` and `pipeline`.
MOVED = {
    "errors": "runtime.errors",
    "options": "runtime.options",
    "fitting": "compat.source_models",
    "methods": None,
    "methods.decoupled": "compat.source_models",
    "spectral": None,
    "spectral.model": "models.trained",
    "spectral.codebook": "models.codebooks.codebook",
    "spectral.segmenter": "models.voice.segmenter",
    "audio": None,
    "audio.stft": "kernels.signal.stft",
    "pipeline.separation": "pipeline.result",
}
# The public names, where the module that has them is not public itself.
PUBLIC = {
    "runtime.errors": "TorchsepError and its subclasses",
    "runtime.options": "layers.option",
    "compat.source_models": "layers.Decoupled and torchsep.layers.Fitting",
    "models.trained": "Model",
    "models.codebooks.codebook": "models.Codebook",
    "pipeline.result": "Separation",
}


class OldPaths:
    """A finder and loader, as `importlib.abc` describes them."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "torchsep" or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=MOVED[old] is None)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED[module.__name__.partition(".")[2]]:
            deprecated(module.__name__, f"use torchsep.{PUBLIC.get(new, new)}")
            names = vars(importlib.import_module(f"torchsep.{new}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def install() -> None:
    # First, since an upgrade may leave an old folder behind with nothing but its __pycache__.
    sys.meta_path.insert(0, OldPaths())
