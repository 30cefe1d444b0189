"""What the simulated card has been asked to do."""

import sys
from collections import Counter, defaultdict
from contextlib import contextmanager
from pathlib import Path

import torchsep

PACKAGE = str(Path(torchsep.__file__).parent)
EVENTS = {
    "launches": "operators that do work, and Triton kernels",
    "waits": "times that the host stops until the card is done",
    "uploads": "copies to the card",
    "pinned uploads": "those of them from pinned memory",
    "downloads": "copies from the card",
    "float64": "launches in double precision",
    "unordered sums": "launches whose rounding may differ from run to run",
}


class Card:
    def __init__(self):
        self._events = defaultdict(Counter)
        self._counting = True
        self.kernels = []  # (name, programs, arguments, options) of each Triton launch

    def note(self, event):
        assert event in EVENTS
        if self._counting:
            self._events[event][_caller()] += 1

    def total(self, event):
        return sum(self.where(event).values())

    def where(self, event):
        """How often, by the line of torchsep that caused it."""
        assert event in EVENTS
        return self._events[event]

    def reset(self):
        self._events.clear()
        self.kernels.clear()

    @property
    def counting(self):
        return self._counting

    @contextmanager
    def unseen(self):
        before, self._counting = self._counting, False
        try:
            yield
        finally:
            self._counting = before


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    if not frame:
        return "outside torchsep"
    return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{frame.f_lineno} {frame.f_code.co_name}"
