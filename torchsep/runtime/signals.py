"""Keeping a signal's exception out of code that would swallow it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

SIGNALS: tuple[int, ...] = tuple(signal.valid_signals())


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Signals that arrive within this, such as Ctrl-C, are handled on leaving it.

    A C library that calls back into Python cannot pass an exception on. It takes the callback for the end of the file.
    """
    if threading.current_thread() is not threading.main_thread():  # no other runs a handler
        yield
        return
    handlers = {number: handler for number in SIGNALS if callable(handler := signal.getsignal(number))}
    arrived: dict[int, FrameType | None] = {}
    try:
        with ExitStack() as stack:
            for number, handler in handlers.items():
                stack.callback(signal.signal, number, handler)
                signal.signal(number, arrived.__setitem__)
            yield
    finally:
        for number, frame in arrived.items():
            handlers[number](number, frame)
