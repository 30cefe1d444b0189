"""The samples of sound files, kept in a scratch file so that each file is decoded once."""

import shutil
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from torchsep.runtime.errors import InputError
from torchsep.training.store import Store

# Of the free disk. The spectra may need the rest.
DISK_SHARE = 0.25


class Scratch:
    """Chunks of samples. Any thread may add and fetch them."""

    def __init__(self) -> None:
        self._store, self._lock, self._room = Store(0), threading.Lock(), 0.0
        with suppress(OSError):
            self._room = DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free

    def add(self, chunk: NDArray[np.floating]) -> int | None:
        """Its number, or None once the room is used up."""
        with self._lock:
            self._room -= chunk.nbytes
            if self._room >= 0:
                with suppress(InputError):
                    self._store.append(torch.from_numpy(chunk.T))
                    return len(self._store) - 1
            self._room = -1
            return None

    def fetch(self, number: int) -> NDArray[np.floating]:
        with self._lock:
            return self._store[number].numpy().T

    def close(self) -> None:
        self._store.close()


@dataclass(eq=False)
class KeptSamples:
    """One file's chunks (channel, sample): where each begins, and its number in the scratch file."""

    scratch: Scratch
    chunks: list[tuple[range, int]] = field(default_factory=list)
    samples: int = 0

    def append(self, chunk: NDArray[np.floating]) -> NDArray[np.floating]:
        start, self.samples = self.samples, self.samples + chunk.shape[-1]
        if (number := self.scratch.add(chunk)) is not None:
            self.chunks.append((range(start, self.samples), number))
        return chunk

    @property
    def is_whole(self) -> bool:
        return sum(len(held) for held, _ in self.chunks) == self.samples

    def read(self, start: int, stop: int) -> NDArray[np.floating]:
        wanted = [(held, number) for held, number in self.chunks if held.start < stop and start < held.stop]
        frames = np.concatenate([self.scratch.fetch(number).T for _, number in wanted])
        return frames[start - wanted[0][0].start : stop - wanted[0][0].start].T
