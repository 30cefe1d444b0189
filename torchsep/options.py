"""Options as frozen dataclasses, checked against their annotations when they are made."""

import dataclasses
import functools
import math
import types
import typing
from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self, cast

from torchsep.errors import ConfigError, unknown_name


def option(default: Any, *, low: float = -math.inf, high: float = math.inf) -> Any:
    """A field whose number, or each of whose numbers, lies in [low, high]."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks fields of type bool, int, float, Literal, tuple of these, and their unions with None."""

    def __post_init__(self) -> None:
        hints = _hints(cast(Hashable, type(self)))
        for field in dataclasses.fields(self):
            value, hint = getattr(self, field.name), hints[field.name]
            limits = field.metadata.get("range", (-math.inf, math.inf))
            if not _fits(value, hint, limits):
                shown = list(value) if isinstance(value, tuple) else value
                raise ConfigError(f"{field.name} must be {_describe(hint, limits)}, not {shown!r}")

    @classmethod
    def from_config(cls, values: Mapping[str, Any], section: str) -> Self:
        """Build from a config section, naming the section in any error."""
        names = [field.name for field in dataclasses.fields(cls)]
        for key in values:
            if key not in names:
                raise unknown_name(f"{section} option", key, names)
        try:
            return cls(**{key: tuple(value) if isinstance(value, list) else value for key, value in values.items()})
        except ConfigError as error:
            raise ConfigError(f"{section}: {error}") from None


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _fits(value: Any, hint: Any, limits: tuple[float, float]) -> bool:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, choice, limits) for choice in arguments)
    if origin is Literal:
        return any(type(value) is type(choice) and value == choice for choice in arguments)
    if origin is tuple:
        if not isinstance(value, tuple) or not value or (... not in arguments and len(value) != len(arguments)):
            return False
        return all(_fits(item, arguments[0], limits) for item in value)
    if hint in (int, float):
        return type(value) in (int, hint) and math.isfinite(value) and limits[0] <= value <= limits[1]
    return isinstance(value, hint)


def _describe(hint: Any, limits: tuple[float, float]) -> str:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(_describe(choice, limits) for choice in arguments)
    if origin is Literal:
        return "one of " + ", ".join(str(choice).lower() for choice in arguments)
    if origin is tuple:
        count = "one or more" if ... in arguments else len(arguments)
        return f"a list of {count} values, each {_describe(arguments[0], limits)}"
    if hint in (int, float):
        low, high = limits
        span = f" from {low} to {high}" if math.isfinite(high) else f" of at least {low}" if math.isfinite(low) else ""
        return ("a whole number" if hint is int else "a number") + span
    return {bool: "true or false", type(None): "null"}.get(hint, f"a {hint.__name__.lower()}")
