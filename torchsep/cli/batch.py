"""Many inputs in one command: which process takes each, and whether it is done already."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchsep.runtime.errors import InputError, one_line
from torchsep.runtime.ranks import process_rank


def share_of_inputs(paths: Sequence[Path]) -> list[int]:
    """The indices of this process's inputs: all, or among several an even share of their bytes."""
    rank, size = process_rank().rank, process_rank().size
    sizes, loads, indices = [_size(path) + 1 for path in paths], [0] * size, []
    for index in sorted(range(len(paths)), key=lambda index: -sizes[index]):
        taker = loads.index(min(loads))
        loads[taker] += sizes[index]
        indices += [index] * (taker == rank)
    return sorted(indices)


def turns(paths: Sequence[Path]) -> list[int]:
    """The indices of the inputs that this process tries.

    The tasks of `srun` may each have other inputs, so none can count on another. After its own share, a task takes
    whatever no other has begun.
    """
    share = share_of_inputs(paths)
    return [*share, *sorted({*range(len(paths))} - {*share}, reverse=True)] if process_rank().step else share


def facts(command: str) -> dict[str, str]:
    """For the saved config, where the other tasks of `srun` see that an input is done."""
    return {"step": f"{step}:{command[:12]}"} if (step := process_rank().step) else {}


def wait_for_others() -> None:
    """`torchrun` stops every process as soon as one fails, so one that met a bad file must not leave early."""
    if "MASTER_ADDR" in os.environ:
        from torchsep.training.processes import join

        join(torch.device("cpu")).collect(None)


def digest(files: Iterable[Path], settings: Any) -> str:
    """Stands for these files' content and these settings."""
    total = hashlib.sha256(json.dumps(settings).encode())
    for path in files:
        try:
            with path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"cannot read {path}: {one_line(error)}") from None
    return total.hexdigest()


def _size(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_size
    return 0
