"""How much memory a piece of work takes at its peak."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from torchsep.runtime.workers import trim_heap

STATUS, COUNTERS = Path("/proc/self/status"), Path("/proc/self/clear_refs")


@contextmanager
def peak_megabytes(device: torch.device) -> Iterator[dict[str, float]]:
    """Afterwards the dict has "megabytes", over those in use before: of a GPU, or on Linux of the process."""
    found: dict[str, float] = {}
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        yield found
        found["megabytes"] = (torch.cuda.max_memory_allocated(device) - held) / 1e6
        return
    before = None
    trim_heap()  # or the work would reuse what earlier work left, unseen
    with suppress(OSError):
        COUNTERS.write_bytes(b"5")  # which resets the peak
        before = _peak()
    yield found
    if before is not None:
        found["megabytes"] = _peak() - before


def _peak() -> float:
    return int(re.findall(rb"VmHWM:\s*(\d+)", STATUS.read_bytes())[0]) * 1024 / 1e6
