"""Other packages' layers, methods and kinds of model.

A package names itself under the entry point `torchsep.plugins`. Importing it must define its classes, and its
folder `methods/` may hold method files.
"""

import functools
import importlib
import importlib.util
import logging
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from torchsep.runtime.errors import one_line

GROUP = "torchsep.plugins"

Member = TypeVar("Member", bound=type)

log = logging.getLogger(__name__)
_loading = ContextVar[str | None]("loading", default=None)


class Registry(dict[str, Member]):
    """Classes by their kind. `what` is the word for one, in messages."""

    def __init__(self, what: str) -> None:
        super().__init__()
        self.what = what

    def add(self, kind: str, member: Member) -> None:
        """A plugin cannot take a name that is in use. The caller's own program can."""
        if kind in self and (package := _loading.get()):
            log.warning("the %s %s of the plugin %s is left out, since that name is taken", self.what, kind, package)
        else:
            self[kind] = member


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


@functools.cache
def load_all() -> None:
    for package in packages():
        token = _loading.set(package)
        try:
            importlib.import_module(package)
        except Exception as error:  # another package's fault must not stop the methods that do not use it
            log.warning("the plugin %s is left out: %s: %s", package, type(error).__name__, one_line(error))
        finally:
            _loading.reset(token)
