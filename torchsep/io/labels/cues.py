"""What the formats that have a specification are read into."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchsep.runtime.errors import InputError

Span = tuple[float, float]


class TimedCue(NamedTuple):
    start: float  # in seconds
    end: float
    speaker: str = ""
    label: str = ""  # what is said or sung, or the name of a section


def checked_span(path: Path, place: str, start: float, end: float) -> Span:
    if not 0 <= start <= end < math.inf:
        raise InputError(f"{path}, {place}: a span cannot run from {start:g} s to {end:g} s; correct its times")
    return start, end


def grouped(named: Iterable[tuple[str, TimedCue]]) -> dict[str, list[Span]]:
    """Each name's spans, in the order in which the names first appear. Cues without a name are left out."""
    spans: dict[str, list[Span]] = {}
    for name, cue in named:
        if name:
            spans.setdefault(name, []).append((cue.start, cue.end))
    return spans
