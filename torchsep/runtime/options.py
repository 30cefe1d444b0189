"""Options as frozen dataclasses, checked against their annotations when they are made."""

import dataclasses
import functools
import math
import numbers
import sys
import types
import typing
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self, cast

from torchsep.runtime.errors import ConfigError, one_line, unknown_name

# The upper bounds of counts, such as iterations, and of other numbers that have no natural one.
MOST_STEPS, MOST_VALUE = 10**6, 1e12


def option(default: Any, meaning: str = "", *, low: float = -math.inf, high: float = math.inf) -> Any:
    """A field whose number, or each of whose numbers, lies in [low, high]. `torchsep methods` shows its `meaning`."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "meaning": meaning})


def count_option(default: int, meaning: str = "", *, low: int = 1) -> Any:
    """An option that counts iterations or the like."""
    return option(default, meaning, low=low, high=MOST_STEPS)


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks every field against its annotation. Lists become tuples, and NumPy's numbers Python's."""

    def __post_init__(self) -> None:
        hints = type_hints(type(self))
        for field in dataclasses.fields(self):
            value, hint = getattr(self, field.name), hints[field.name]
            limits = field.metadata.get("range", (-math.inf, math.inf))
            if _fits(value, hint, limits):
                continue
            if not _fits(plain := _plain(plain_data(value)), hint, limits):
                shown = list(value) if isinstance(value, tuple) else value
                raise ConfigError(f"{field.name} must be {_describe(hint, limits)}, not {shown!r}")
            object.__setattr__(self, field.name, plain)

    @classmethod
    def from_config(cls, values: Mapping[str, Any], section: str) -> Self:
        """Build from a config section, naming the section in any error."""
        names = [field.name for field in dataclasses.fields(cls)]
        for key in values:
            if key not in names:
                raise unknown_name(f"{section} option", key, names)
        if missing := [name for name in names if name not in cls.defaults() | dict(values)]:
            raise ConfigError(f"{section}: {missing[0]} has no default; give it a value")
        try:
            return cls(**values)
        except ConfigError as error:
            raise ConfigError(f"{section}: {error}") from None

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The options that have one."""
        return {
            field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            for field in dataclasses.fields(cls)
            if (field.default, field.default_factory) != (dataclasses.MISSING, dataclasses.MISSING)
        }

    @classmethod
    def meanings(cls) -> dict[str, str]:
        """Each option in words. One that only changes an inherited default keeps the inherited meaning."""
        found: dict[str, str] = {}
        for base in reversed(cls.__mro__):
            for field in dataclasses.fields(base) if dataclasses.is_dataclass(base) else ():
                found[field.name] = field.metadata.get("meaning") or found.get(field.name, "")
        return found


def type_hints(kind: type) -> dict[str, Any]:
    return _hints(cast(Hashable, kind))


def plain_data(value: Any) -> Any:
    """A copy in dicts and lists, with OmegaConf's interpolations filled in. Layers that it wrapped are made again."""
    if (omegaconf := sys.modules.get("omegaconf")) and omegaconf.OmegaConf.is_config(value):
        try:
            return omegaconf.OmegaConf.to_container(
                value, resolve=True, throw_on_missing=True, structured_config_mode=omegaconf.SCMode.INSTANTIATE
            )
        except omegaconf.errors.OmegaConfBaseException as error:
            raise ConfigError(f"cannot read the config: {one_line(error)}") from None
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    return [plain_data(item) for item in value] if isinstance(value, list | tuple) else value


def _plain(value: Any) -> Any:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, numbers.Number) and hasattr(value, "item") else value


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
        return type(value) in (int, hint) and abs(value) <= sys.float_info.max and limits[0] <= value <= limits[1]
    return hint is Any or isinstance(value, origin or hint)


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
