"""How many cores this process may use. torch counts those of the machine, whatever a container's quota."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([cores, *map(math.ceil, _quotas())]))


def _quotas() -> Iterator[float]:
    """In cores, of this process's control groups and all above them, under either version."""
    lines = []
    with suppress(OSError):
        lines = MEMBERSHIP.read_text("utf-8").splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "cpu" not in controllers.split(","):
            continue
        relative = Path(group.lstrip("/"))
        for folder in (CGROUPS / controllers / part for part in (relative, *relative.parents)):
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            with suppress(OSError, ValueError):  # "max" is no limit, as -1 is
                quota, period = map(int, " ".join((folder / name).read_text("utf-8") for name in names).split())
                if quota > 0:
                    yield quota / period
