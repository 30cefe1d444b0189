"""Many inputs in one command: the folder of each, which process takes it, and whether it is done already."""

import functools
import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes, urlparse

import torch

from torchsep.cli.stems import Manifest
from torchsep.runtime.errors import InputError, one_line

# A process that has done its share waits this long for the others.
TIMEOUT = timedelta(days=30)


def address(path: Path) -> str:
    return path.resolve().as_uri()


def choose_folders(paths: Sequence[Path], output: Path) -> list[Path]:
    """Each input's name without its extension, numbered where that folder is another input's, of this run or not.

    An input keeps the folder it had, so the answer holds while other processes fill the folders.
    """
    taken, folders = set[str](), dict[Path, Path]()
    owner = functools.cache(lambda folder: Manifest.of(folder).input)

    def in_use(folder: Path) -> bool:
        return folder.name.casefold() in taken or os.path.exists(folder)  # noqa: PTH110  (it never raises)

    def claim(path: Path, candidates: Iterable[Path]) -> None:
        # Some disks ignore case.
        if folder := next((folder for folder in candidates if folder.name.casefold() not in taken), None):
            taken.add(folder.name.casefold())
            folders[path] = folder

    for path in paths:
        known = itertools.takewhile(in_use, _numbered(path, output))
        claim(path, (folder for folder in known if owner(folder) == address(path)))
    for path in (path for path in paths if path not in folders):
        free = (
            own for own in _numbered(path, output) if owner(own) == address(path) or not _still_there(owner(own), path)
        )
        claim(path, free)
    return [folders[path] for path in paths]


def _numbered(path: Path, output: Path) -> Iterator[Path]:
    name = path.stem if path.stem.strip(".") else path.name
    return (output / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))


def own_share(paths: Sequence[Path]) -> list[int]:
    """The indices of this process's inputs: all, or under `torchrun` an even share of their bytes."""
    rank, size = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
    sizes, loads, own = [_size(path) + 1 for path in paths], [0] * size, []
    for index in sorted(range(len(paths)), key=lambda index: -sizes[index]):
        taker = loads.index(min(loads))
        loads[taker] += sizes[index]
        own += [index] * (taker == rank)
    return sorted(own)


def wait_for_others() -> None:
    """`torchrun` stops every process as soon as one fails, so one that met a bad file must not leave early."""
    if "MASTER_ADDR" in os.environ:
        from torchsep.training.processes import join

        join(torch.device("cpu"), TIMEOUT).collect(None)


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


def _still_there(owner: str | None, path: Path) -> bool:
    """Whether a folder's input is another file than this one, and was not merely moved."""
    with suppress(OSError, ValueError):
        name = os.fsdecode(unquote_to_bytes(urlparse(owner or "").path))
        theirs = Path(name.lstrip("/") if os.name == "nt" else name)
        return theirs.is_file() and not (path.exists() and theirs.samefile(path))
    return False


def _size(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_size
    return 0
