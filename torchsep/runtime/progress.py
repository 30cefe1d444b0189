"""Counting the steps of a piece of work, for a bar on standard error and for the caller's function."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from torchsep.runtime.errors import CancelledError, ConfigError
from torchsep.runtime.terminal import printable

# Called with the steps done and their total. Returning False cancels the work.
Callback = Callable[[int, int], object]
DELAY_SECONDS = 0.5


class Progress:
    """Any thread may `tick`. Once one tick has raised, or the work was stopped, every later one raises too."""

    def __init__(self, total: int, draw: Callable[[], None], callback: Callback | None) -> None:
        self._total, self._draw, self._callback = max(total, 1), draw, callback
        self._done, self._lock = 0, threading.Lock()
        self._error: BaseException | None = None

    def tick(self) -> None:
        with self._lock:
            self._draw()
            self._done += 1
            self.report(min(self._done, self._total - 1))

    def stop(self) -> None:
        self._error = self._error or CancelledError("the work was stopped")

    def report(self, done: int) -> None:
        if self._error:
            raise self._error
        try:
            if self._callback and self._callback(done, self._total) is False and done < self._total:
                raise CancelledError(f"cancelled after {done} of {self._total} steps")
        except BaseException as error:
            self._error = error
            raise


@contextmanager
def tracking(
    label: str, total: int, show: Literal["auto"] | bool, callback: Callback | None = None
) -> Iterator[Progress]:
    """The callback hears 0 first, and the total only once the work is done."""
    if callback is not None and not callable(callback):
        raise ConfigError(
            f"progress must be a function of (done, total), not {callback!r}; for a bar, set progress=true in overrides"
        )
    with _bar(label, total, show) as draw:
        progress = Progress(total, draw, callback)
        progress.report(0)
        yield progress
        progress.report(max(total, 1))


@contextmanager
def _bar(label: str, total: int, show: Literal["auto"] | bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps. `auto` draws only on a terminal, once the work drags."""
    if show is False or (show == "auto" and not (sys.stderr and sys.stderr.isatty())):
        yield lambda: None
        return
    from rich.console import Console  # it is slow to load, and a script needs no bar
    from rich.markup import escape
    from rich.progress import Progress as Bar

    bar = Bar(console=Console(stderr=True), transient=show == "auto", redirect_stdout=False)
    task = bar.add_task(escape(printable(label)), total=total)
    due = time.monotonic() + (DELAY_SECONDS if show == "auto" else 0)

    def tick() -> None:
        bar.advance(task)
        if not bar.live.is_started and time.monotonic() >= due:
            bar.start()

    try:
        yield tick
    finally:
        if bar.live.is_started:
            bar.stop()
