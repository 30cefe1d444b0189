"""Other packages' layers, methods and kinds of model.

A package names itself under the entry point `torchsep.plugins`. Importing it must define its classes, and its
folder `methods/` may hold method files.
"""

import functools
import importlib
import importlib.util
import logging
import sys
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from torchsep.runtime.errors import ConfigError, one_line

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


def load_named(name: str) -> None:
    """Import a file or a module that the user has named, so that its layers, trainers and tasks become known."""
    path = Path(name)
    try:
        if path.suffix == ".py" and not path.is_file():
            raise FileNotFoundError("there is no such file")
        # As for a script, its neighbours can be imported. They come last, so that none hides a library.
        if (folder := str(path.absolute().parent if path.suffix == ".py" else Path.cwd())) not in sys.path:
            sys.path.append(folder)
        if path.suffix != ".py":
            importlib.import_module(name)
            return
        spec = importlib.util.spec_from_file_location(f"torchsep_plugin_{path.stem}", path)
        assert spec is not None and spec.loader is not None
        spec.loader.exec_module(sys.modules.setdefault(spec.name, importlib.util.module_from_spec(spec)))
    except Exception as error:  # it is the user's own code, which may raise anything
        raise ConfigError(f"cannot load {name}: {type(error).__name__}: {one_line(error)}") from None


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
