"""Checkpoints. Each process keeps its own, so the processes need no shared disk."""

import contextlib
import json
import logging
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch

from torchsep.io.atomic import replacing
from torchsep.models.trained import HEADER_KEY, read_tensors
from torchsep.runtime.errors import InputError
from torchsep.training.processes import Processes
from torchsep.training.store import Store

Tensors = dict[str, torch.Tensor]
OWN_FILE = re.compile(r"rank\d+-codebook\d+-iteration(\d+)\.(safetensors|memory)")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoints:
    """Those of one codebook. `fingerprint` stands for the audio, the settings and the number of processes."""

    folder: Path
    codebook: int
    fingerprint: str
    processes: Processes

    def save(self, iteration: int, parameters: Tensors, memories: Store) -> None:
        """The parameters go last, since their file marks the checkpoint as complete."""
        if len(memories):
            with replacing(self._path(iteration, "memory")) as file:
                for memory in memories:
                    file.write(memory.cpu().contiguous().numpy().data)
        tensors = {name: tensor.cpu().contiguous() for name, tensor in parameters.items()}
        with replacing(self._path(iteration, "safetensors")) as file:
            file.write(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps({"run": self.fingerprint})}))
        # Another process may still be one iteration behind.
        for path, number in self._files():
            if number not in (iteration - 1, iteration):
                path.unlink()

    def latest(self) -> tuple[int, Tensors]:
        """The last iteration that every process completed, with its parameters; 0 if there is none."""
        found, others = {}, False
        for path, number in self._files():
            if path.suffix == ".safetensors":
                with contextlib.suppress(InputError):
                    header, tensors = read_tensors(path)
                    if header.get("run") == self.fingerprint:
                        found[number] = {name: tensor.to(self.processes.device) for name, tensor in tensors.items()}
                others |= number not in found
        common = set.intersection(*self.processes.collect(set(found)))
        if others and not common:
            log.warning("the checkpoint in %s is damaged or from other audio or settings; starting anew", self.folder)
        return (max(common), found[max(common)]) if common else (0, {})

    def restore(self, iteration: int, memories: Store) -> None:
        """Overwrite what the batches remember."""
        if not len(memories):
            return
        path = self._path(iteration, "memory")
        try:
            with path.open("rb") as file:
                for index, memory in enumerate(memories):
                    stored = torch.frombuffer(bytearray(file.read(memory.nbytes)), dtype=memory.dtype)
                    memories[index] = stored.view(memory.shape).to(memory.device)
        except (OSError, RuntimeError, ValueError):
            raise InputError(f"{path} is missing or damaged; delete {self.folder} to start anew") from None

    def _path(self, iteration: int, suffix: str) -> Path:
        return self.folder / f"rank{self.processes.rank}-codebook{self.codebook}-iteration{iteration}.{suffix}"

    def _files(self) -> list[tuple[Path, int]]:
        paths = self.folder.glob(f"rank{self.processes.rank}-codebook{self.codebook}-*")
        return [(path, int(match[1])) for path in paths if (match := OWN_FILE.fullmatch(path.name))]


def discard(folder: Path) -> None:
    """Remove the checkpoints, and their folder unless something else is in it."""
    with contextlib.suppress(OSError):
        for path in list(folder.iterdir()):
            if OWN_FILE.fullmatch(path.name):
                path.unlink(missing_ok=True)
            elif path.name.startswith(".partial-"):
                shutil.rmtree(path, ignore_errors=True)
        folder.rmdir()
