"""The processes that train together: one, or all that `torchrun` started."""

import atexit
import os
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
from torch import Tensor, distributed

Value = TypeVar("Value")


@dataclass(frozen=True)
class Processes:
    """This process's place among the others. Every process must make the same calls in the same order."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def add_up(self, statistics: dict[str, Tensor]) -> dict[str, Tensor]:
        """The sums over all processes."""
        if self.size > 1:
            for name in sorted(statistics):
                distributed.all_reduce(statistics[name])
        return statistics

    def collect(self, value: Value) -> list[Value]:
        """Every process's value, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values


def join(device: torch.device, timeout: timedelta | None = None) -> Processes:
    """Use the caller's process group, or else form one from `torchrun`'s environment: NCCL on CUDA, gloo on a CPU."""
    formed = distributed.is_available() and distributed.is_initialized()
    if not formed and int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return Processes(device)
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0"))) if device.index is None else device
        torch.cuda.set_device(device)
    if not formed:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timeout)
        # It stands until the program ends, for any further models.
        atexit.register(_leave)
    return Processes(device, distributed.get_rank(), distributed.get_world_size())


def wait_for_all() -> None:
    if distributed.is_available() and distributed.is_initialized():
        distributed.barrier()


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
