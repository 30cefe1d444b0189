"""Times as people write them."""

import re
from pathlib import Path

from torchsep.io.text import parse_number
from torchsep.runtime.errors import InputError

_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]?\d(?:[.,]\d*)?)")
_UNIT = re.compile(r"\s?(s|secs?|seconds?)$", re.IGNORECASE)
# Drop-frame timecode has a semicolon before the frames, or in every place.
_TIMECODE = re.compile(r"(?<![\d:])\d\d?:\d\d:\d\d[:;]\d\d(?![\d:])|(?<![\d;])\d\d(?:;\d\d){3}(?![\d;])")


def parse_time(cell: str) -> float | None:
    """Seconds, from a number or from [h:]mm:ss, with a decimal point or comma."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    return parse_number(_UNIT.sub("", cell))


def check_no_frames(path: Path, number: int, line: str) -> None:
    """It takes a start and an end to tell, since 0:01:00;30 alone may be two cells."""
    if len(timecodes := _TIMECODE.findall(line)) > 1:
        raise InputError(
            f"{path}, line {number}: {timecodes[0]} is a timecode with frames, and the file gives no frame rate; "
            "export the times in seconds, or as SRT"
        )
