"""Class decorators that keep a dataclass's released fields working, as attributes and as keywords."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Keywords = dict[str, Any]
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def deprecated(old: str, advice: str) -> None:
    """Warn at the line of the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (frame.f_code.co_filename.startswith(_PACKAGE) or _is_machinery(frame)):
        # `warnings` does not count the frames of the import system.
        frame, level = frame.f_back, level + ("importlib._bootstrap" not in frame.f_code.co_filename)
    warnings.warn(f"{old} is deprecated; {advice}", DeprecationWarning, stacklevel=level)


def _is_machinery(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("dataclasses", "importlib")


def former_field(
    name: str, advice: str, read: Callable[[Any], Any] | None, write: Callable[[Keywords, Any], None]
) -> Callable[[Class], Class]:
    """`read` gives the old attribute, unless the class still has it. `write` puts a value among today's keywords."""

    def decorate(cls: Any) -> Any:
        initialise = cls.__init__

        @functools.wraps(initialise)
        def accepting(self: Any, *arguments: Any, **keywords: Any) -> None:
            if name in keywords:
                deprecated(f"{cls.__name__}({name}=)", advice)
                write(keywords, keywords.pop(name))
            initialise(self, *arguments, **keywords)

        def attribute(self: Any) -> Any:
            deprecated(f"{cls.__name__}.{name}", advice)
            return read and read(self)

        cls.__init__ = accepting
        if read:
            setattr(cls, name, property(attribute))
        return cls

    return decorate


def renamed(old: str, new: str) -> Callable[[Class], Class]:
    return former_field(
        old, f"use {new}", lambda self: getattr(self, new), lambda keywords, value: keywords.update({new: value})
    )


def retired(name: str, value: Any, reason: str) -> Callable[[Class], Class]:
    """For a field that no longer has an effect. It reads as `value`."""
    return former_field(name, f"leave it out, since {reason}", lambda self: value, lambda keywords, value: None)
