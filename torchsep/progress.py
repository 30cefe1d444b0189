"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

PATIENCE_SECONDS = 0.5


@contextmanager
def progress_bar(label: str, total: int, show: Literal["auto"] | bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps. `auto` draws only on a terminal, once the work drags."""
    if show is False or (show == "auto" and not (sys.stderr and sys.stderr.isatty())):
        yield lambda: None
        return
    from rich.console import Console  # it is slow to load, and a script needs no bar
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=show == "auto", redirect_stdout=False)
    task = bar.add_task(escape(label), total=total)
    due = time.monotonic() + (PATIENCE_SECONDS if show == "auto" else 0)

    def tick() -> None:
        bar.advance(task)
        if not bar.live.is_started and time.monotonic() >= due:
            bar.start()

    try:
        yield tick
    finally:
        if bar.live.is_started:
            bar.stop()
