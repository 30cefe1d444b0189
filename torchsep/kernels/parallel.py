"""Handing large pieces of work to other threads. The pieces never depend on the threads, so neither do results."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_AT_ONCE = 16


class Workers(Protocol):
    def map(self, function: Callable[[Item], Result], items: list[Item]) -> list[Result]: ...

    def idle(self) -> int: ...

    def lend(self, work: Callable[[], Result]) -> Result: ...


# `runtime.workers` sets this while torch's own threads are off.
workers = ContextVar[Workers | None]("workers", default=None)


def spread(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function of each item, in order. Calls may run at once, so they must not write to what they share."""
    listed, pool = list(items), workers.get()
    return pool.map(function, listed) if pool and len(listed) > 1 else list(map(function, listed))


def spread_lazily(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The same for a stream, of which only a few items are held at a time."""
    rest = iter(items)
    while results := spread(function, itertools.islice(rest, min(8 * available_threads() - 7, MOST_AT_ONCE))):
        yield from results
        results.clear()  # before the next ones take their memory


def in_batches(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    rest = iter(items)
    while batch := list(itertools.islice(rest, size)):
        yield batch


def together(*tasks: Callable[[], Any]) -> list[Any]:
    return spread(lambda task: task(), tasks)


def undivided(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a kernel that is a few large torch calls, and so gains from torch's own threads."""

    @functools.wraps(kernel)
    def threaded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        work = functools.partial(kernel, *arguments, **options)
        return pool.lend(work) if (pool := workers.get()) else work()

    return threaded


def halves(values: Tensor, axis: int) -> tuple[Tensor, ...]:
    """For work of a few milliseconds: two pieces on a CPU, and one on a GPU."""
    return values.chunk(2 if values.device.type == "cpu" else 1, axis)


def available_threads() -> int:
    """For a fused kernel: this one, and those that have nothing to do."""
    return 1 + pool.idle() if (pool := workers.get()) else torch.get_num_threads()


class lazy(Generic[Result]):
    """`functools.cached_property` without the lock that, before Python 3.12, all instances share."""

    def __init__(self, func: Callable[[Any], Result]) -> None:
        self.func, self.__doc__ = func, func.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.func.__name__, self.func(instance))
