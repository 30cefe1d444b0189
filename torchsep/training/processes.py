"""The processes that train together: one, or all that `torchrun` or `srun` started."""

import atexit
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from torchsep.runtime.errors import ConfigError, one_line
from torchsep.runtime.ranks import ALONE, Rank, meeting_place, process_rank

Value = TypeVar("Value")
# Shares differ, so a process may wait hours for another to read its own. NCCL would give up after ten minutes.
TIMEOUT = timedelta(days=30)
MEETING_TIMEOUT = timedelta(minutes=5)


@dataclass(frozen=True)
class Processes:
    """This process's place among the others. Every process must make the same calls in the same order."""

    device: torch.device
    rank: int = 0
    size: int = 1
    group: Any = None

    def share(self, units: Sequence[Value]) -> dict[int, Value]:
        """Those that this process works on, under their numbers."""
        return {number: units[number] for number in range(self.rank, len(units), self.size)}

    def add_up(self, statistics: dict[str, Tensor]) -> dict[str, Tensor]:
        """The sums over all processes."""
        if self.size > 1:
            for name in sorted(statistics):
                distributed.all_reduce(statistics[name], group=self.group)
        return statistics

    def collect(self, value: Value) -> list[Value]:
        """Every process's value, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value, self.group)
        return values


def join(device: torch.device) -> Processes:
    """Join the caller's process group, or else `torchrun`'s processes: with NCCL on CUDA, and gloo on a CPU."""
    formed, rank = distributed.is_available() and distributed.is_initialized(), process_rank()
    if not formed and (rank.size == 1 or rank.step):
        return Processes(device)
    if device.type == "cuda":
        device = torch.device("cuda", rank.gpu(torch.cuda.device_count())) if device.index is None else device
        torch.cuda.set_device(device)
    if not formed:
        _form(rank, None)
    group = _patient_group(distributed.group.WORLD, "nccl" if device.type == "cuda" else "gloo")
    return Processes(device, distributed.get_rank(), distributed.get_world_size(), group)


def join_tasks(output: str) -> bool:
    """Under `srun`, form a group of the step's tasks, unless each has an `output` of its own.

    Returns whether this is the process that writes it.
    """
    if not (rank := process_rank()).step:
        return rank.rank == 0
    host, port = meeting_place(rank)
    try:
        store = distributed.TCPStore(host, port, rank.size, rank.rank == 0, MEETING_TIMEOUT)
        _form(rank, store)
    except RuntimeError as error:
        raise ConfigError(
            f"the {rank.size} tasks cannot meet at {host}:{port} ({one_line(error)[:200]}); "
            f"set MASTER_ADDR and MASTER_PORT, or {ALONE}"
        ) from None
    outputs = set(Processes(torch.device("cpu"), rank.rank, rank.size).collect(output))
    if len(outputs) == 1:
        return rank.rank == 0
    distributed.barrier()
    _leave()
    if len(outputs) < rank.size:
        raise ConfigError(f"only some of the {rank.size} tasks write the same model; give all one -o, or each its own")
    return True


def wait_for_all() -> None:
    if distributed.is_available() and distributed.is_initialized():
        distributed.barrier()


def _form(rank: Rank, store: Any) -> None:
    if store is None and "MASTER_ADDR" not in os.environ:
        raise ConfigError(f"WORLD_SIZE is {rank.size}, but MASTER_ADDR is not set; start the processes with torchrun")
    distributed.init_process_group("gloo", timeout=TIMEOUT, world_size=rank.size, rank=rank.rank, store=store)
    # It stands until the program ends, for any further models.
    atexit.register(_leave)


@functools.cache
def _patient_group(world: Any, backend: str) -> Any:
    """The caller's own group has the caller's timeout."""
    return distributed.new_group(timeout=TIMEOUT, backend=backend)


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
