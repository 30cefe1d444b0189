"""Other packages' layers and methods.

A package names itself under the entry point `torchsep.plugins`. Importing it must define its layers, and its folder
`methods/` may hold method files.
"""

import functools
import importlib
import importlib.util
import logging
from pathlib import Path

from torchsep.runtime.errors import one_line

GROUP = "torchsep.plugins"

log = logging.getLogger(__name__)


@functools.cache
def packages() -> tuple[str, ...]:
    from importlib.metadata import entry_points  # it takes a while to load

    return tuple(sorted({entry.module for entry in entry_points(group=GROUP)}))


def method_files() -> dict[str, Path]:
    """By name. Finding them imports no plugin, and so no torch."""
    found: dict[str, Path] = {}
    for package in packages():
        top, *inner = package.split(".")
        spec = importlib.util.find_spec(top)
        for folder in (spec and spec.submodule_search_locations) or ():
            found = {path.stem: path for path in Path(folder, *inner, "methods").glob("*.yaml")} | found
    return found


def load(package: str) -> None:
    try:
        importlib.import_module(package)
    except Exception as error:  # another package's fault must not stop the methods that do not use it
        log.warning("the plugin %s is left out: %s: %s", package, type(error).__name__, one_line(error))
