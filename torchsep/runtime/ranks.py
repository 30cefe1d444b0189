"""This process's place among those that `torchrun` or Slurm's `srun` started."""

import os
import re
import zlib
from dataclasses import dataclass

from torchsep.runtime.errors import ConfigError

ALONE = "start one task with `srun -n 1`, or set WORLD_SIZE=1 if each has its own work"
# Above the registered services, and below the ports that Linux hands out.
PORTS = range(20_000, 32_000)


@dataclass(frozen=True)
class Rank:
    rank: int = 0
    size: int = 1
    local: int | None = None  # on its machine
    step: str | None = None  # under `srun`, what tells this launch from every other

    def gpu(self, visible: int) -> int:
        """A scheduler may show each task one GPU, which is then number 0."""
        return (self.local or 0) % max(visible, 1)


def process_rank() -> Rank:
    """`torchrun`'s variables outrank Slurm's, since `srun` may have started it."""
    if "WORLD_SIZE" in os.environ and ("RANK" in os.environ or _number("WORLD_SIZE") == 1):
        rank = Rank(_number("RANK") or 0, _number("WORLD_SIZE") or 1, _number("LOCAL_RANK"))
        return Rank(local=rank.local) if rank.size == 1 else rank
    task, size = _number("SLURM_PROCID"), _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", "SLURM_NPROCS") or 1
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID"))
    # The script of `sbatch` is told the job's tasks too, but it is in no step and runs alone.
    if task is None or size == 1 or (task == 0 and step is None and "SLURM_JOB_ID" in os.environ):
        return Rank(local=_number("LOCAL_RANK"))
    job = f"{os.environ.get('SLURM_JOB_ID', '')}.{step or ''}.{os.environ.get('SLURM_RESTART_COUNT', '0')}"
    return Rank(task, size, _number("LOCAL_RANK", "SLURM_LOCALID"), job)


def refuse_several(command: str) -> None:
    if (size := process_rank().size) > 1:
        raise ConfigError(f"all {size} tasks would run the whole {command} and write the same files; {ALONE}")


def meeting_place(rank: Rank) -> tuple[str, int]:
    """The host and port at which the tasks of a step find the first: MASTER_ADDR and MASTER_PORT, if those are set."""
    nodes = next(filter(None, (os.environ.get(f"SLURM_{scope}NODELIST") for scope in ("STEP_", "JOB_", ""))), "")
    # The first of a list such as "gpu[03-06,09],login1".
    host = os.environ.get("MASTER_ADDR") or re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).partition(",")[0]
    if not host:
        raise ConfigError(f"Slurm names no node at which the {rank.size} tasks can meet; set MASTER_ADDR, or {ALONE}")
    return host, _number("MASTER_PORT") or PORTS[zlib.crc32(str(rank.step).encode()) % len(PORTS)]


def _number(*names: str) -> int | None:
    """The first of these variables that is set."""
    for name in (name for name in names if os.environ.get(name)):
        if not os.environ[name].isdecimal():
            raise ConfigError(f"the variable {name} must be a whole number, not {os.environ[name]!r}")
        return int(os.environ[name])
    return None
