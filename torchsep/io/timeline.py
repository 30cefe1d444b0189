"""Decoded audio on its container's clock, so that it stays with the picture."""

import itertools
import statistics
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsep.io.sound import Samples, duration
from torchsep.runtime.errors import InputError

# Timestamps jitter, so a step counts only if it is this large and so many blocks in a row show it.
STEP_SECONDS, JITTER_SECONDS, BLOCKS = 0.015, 0.035, 8
# A timestamp that jumps back by more than RESET_SECONDS means that the clock was reset. TICK_SECONDS is the resolution
# of Matroska's clock.
RESET_SECONDS, TICK_SECONDS = 1.0, 0.001
MOST_SILENT_HOURS = 6
Stamped = tuple[float | None, Samples]


@dataclass
class Timeline:
    """It fills gaps of up to `longest` seconds with silence. With a picture, which sets the `origin`, it also drops
    samples whose time has passed."""

    path: Path
    rate: int
    origin: float | None
    longest: float
    lead: int = 0
    filled: int = 0
    dropped: int = 0

    def placed(self, stamped: Iterable[Stamped]) -> Iterator[Samples]:
        """From blocks (channel, sample) and the times at which they start."""
        blocks, due = iter(stamped), self.origin
        ahead, first, owed = deque(itertools.islice(blocks, BLOCKS)), True, 0
        while ahead:
            time, block = ahead[0]
            if due is None:
                due = time or 0
            late = _lateness(ahead, due, self.rate) if not first else 0 if time is None else time - due
            if late > self.longest or (late < -RESET_SECONDS and not first):
                due += late
            elif late > (TICK_SECONDS if first else STEP_SECONDS):
                count = round(late * self.rate)
                self.lead, self.filled = (count, 0) if first else (self.lead, self.filled + count)
                if self.filled > 3600 * MOST_SILENT_HOURS * self.rate:
                    raise mostly_gaps(self.path)
                due += count / self.rate
                for start in range(0, count, self.rate):
                    yield np.zeros((len(block), min(self.rate, count - start)), block.dtype)
            elif late < -STEP_SECONDS and self.origin is not None:
                owed = round(-late * self.rate)
                self.dropped += 0 if first else min(owed, block.shape[-1])  # before the start lies a codec's priming
            elif late < -STEP_SECONDS:
                due += late
            block, owed = block[:, owed:], 0
            due += block.shape[-1] / self.rate
            first &= not block.size
            yield block
            ahead.popleft()
            ahead.extend(itertools.islice(blocks, 1))

    def remarks(self) -> list[str]:
        said = [
            (self.lead > 2 * STEP_SECONDS * self.rate, "starts {} late, so silence goes before it", self.lead),
            (self.filled, "has gaps of {} in all, which are filled with silence", self.filled),
            (self.dropped, "overlaps itself by {} in all, which is dropped", self.dropped),
        ]
        return [f"has audio that {text.format(duration(count / self.rate))}" for due, text, count in said if due]


def mostly_gaps(path: Path) -> InputError:
    return InputError(
        f"{path} has gaps of over {MOST_SILENT_HOURS} hours in its timestamps, which would be filled with silence; "
        "convert it to WAV or FLAC, which leaves them out"
    )


def _lateness(ahead: Iterable[Stamped], due: float, rate: int) -> float:
    """By how much all these blocks miss their time in one direction."""
    misses = []
    for time, block in ahead:
        if time is not None:
            if abs(time - due) < STEP_SECONDS:
                return 0
            misses.append(time - due)
        elif not misses:
            return 0
        due += block.shape[-1] / rate
    least = min(misses, key=abs)
    alike = [miss for miss in misses if abs(miss - least) < JITTER_SECONDS]  # others lie beyond a further step
    return statistics.median_low(alike) if min(misses) * max(misses) > 0 else 0
