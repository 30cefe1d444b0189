"""A list of tensors of one type that stays within a memory budget."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.runtime.errors import InputError, one_line

SLAB_BYTES, CACHE_LINE = 1 << 26, 64


class Spilled(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class Store:
    """Keeps its first tensors on their device and the rest in a nameless scratch file, which a kill cannot orphan."""

    def __init__(self, budget_bytes: float) -> None:
        self._room = budget_bytes
        self._entries: list[Tensor | Spilled] = []
        self._file: IO[bytes] | None = None
        self._end = 0
        self._free: Tensor | None = None

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def append(self, tensor: Tensor) -> None:
        self._room -= tensor.nbytes
        if self._room >= 0:
            with suppress(torch.cuda.OutOfMemoryError):
                return self._entries.append(self._place(tensor).copy_(tensor))
            self._room = -1  # the device is full, whatever the budget says
        self._entries.append(Spilled(self._end, tensor.shape, tensor.dtype, tensor.device))
        self._end += tensor.nbytes
        self[-1] = tensor

    def __getitem__(self, index: int) -> Tensor:
        entry = self._entries[index]
        if isinstance(entry, Tensor):
            return entry
        assert self._file is not None
        # Reading, unlike mapping, leaves the file's pages out of the process's memory.
        tensor = torch.empty(entry.shape, dtype=entry.dtype, pin_memory=entry.device.type == "cuda")
        self._file.seek(entry.offset)
        self._file.readinto(tensor.numpy())  # type: ignore[attr-defined]
        return tensor.to(entry.device, non_blocking=True)

    def __setitem__(self, index: int, tensor: Tensor) -> None:
        """Replace a tensor with one of the same shape."""
        entry = self._entries[index]
        if isinstance(entry, Tensor):
            entry.copy_(tensor)
            return
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="torchsep-")  # noqa: SIM115
            self._file.seek(entry.offset)
            self._file.write(tensor.cpu().contiguous().numpy().data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep spectra in {tempfile.gettempdir()}: {one_line(error)}; set TMPDIR to a folder with room"
            ) from None

    def _place(self, like: Tensor) -> Tensor:
        """Room in a large slab. Kept among the large passing tensors, small ones would fragment the heap."""
        size = like.numel()
        if self._free is None or len(self._free) < size:
            self._free = _slab(max(like.nbytes, SLAB_BYTES), like.device).view(like.dtype)
        # Whole cache lines, so that a tensor is aligned, and so rounded, alike in memory and from the disk.
        place, self._free = self._free[:size], self._free[size + -size % 16 :]
        return place.view(like.shape)

    def close(self) -> None:
        self._entries, self._free = [], None
        if self._file:
            self._file.close()


def _slab(size: int, device: torch.device) -> Tensor:
    if device.type != "cpu":
        return torch.empty(size, dtype=torch.uint8, device=device)
    # NumPy asks the system for huge pages, which fill several times as fast.
    raw = np.empty(size + CACHE_LINE, np.uint8)
    return torch.from_numpy(raw[-raw.ctypes.data % CACHE_LINE :][:size])
