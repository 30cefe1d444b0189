"""The errors a user can cause. Each message is one line that names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class TorchsepError(ValueError):
    """Base of every error that torchsep raises on purpose."""


class InputError(TorchsepError):
    """Audio, a mixing matrix or a file that cannot be used."""


class ConfigError(TorchsepError):
    """A method, option or argument that is unknown, missing or out of range."""


class CancelledError(TorchsepError):
    """A progress callback returned False."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> ConfigError:
    """An error that suggests the nearest known name, or else lists them all."""
    names = list(known)
    if nearest := difflib.get_close_matches(str(name), names, n=1):
        return ConfigError(f"unknown {what} {name!r}; did you mean {nearest[0]!r}?")
    return ConfigError(
        f"unknown {what} {name!r}; " + (f"choose from {', '.join(names)}" if names else "there are none")
    )


def one_line(error: object) -> str:
    """Another library's message, fit to quote in ours."""
    return " ".join(str(getattr(error, "strerror", None) or error).split())
