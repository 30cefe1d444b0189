"""Many inputs in one command: the folder of each, which process takes it, and whether it is done already."""

import functools
import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes, urlparse

import torch

from torchsep.cli.stems import Manifest
from torchsep.io.atomic import naming_folder
from torchsep.io.names import file_name
from torchsep.runtime.errors import InputError, one_line
from torchsep.runtime.ranks import process_rank


def address(path: Path) -> str:
    return path.resolve().as_uri()


def choose_folders(paths: Sequence[Path], parents: Sequence[Path]) -> list[Path]:
    """In its parent, each input's name without its extension, numbered where that folder is another input's.

    An input keeps the folder it had, so the answer holds while other processes fill the folders.
    """
    taken, folders = set[str](), dict[Path, Path]()
    output = dict(zip(paths, parents, strict=True))
    owner = functools.cache(lambda folder: Manifest.of(folder).input)

    def in_use(folder: Path) -> bool:
        return str(folder).casefold() in taken or os.path.exists(folder)  # noqa: PTH110  (it never raises)

    def claim(path: Path, candidates: Iterable[Path]) -> None:
        # Some disks ignore case.
        if folder := next((folder for folder in candidates if str(folder).casefold() not in taken), None):
            taken.add(str(folder).casefold())
            folders[path] = folder

    for path in paths:
        known = itertools.takewhile(in_use, _numbered(path, output[path]))
        claim(path, (folder for folder in known if owner(folder) == address(path)))
    for path in (path for path in paths if path not in folders):
        free = (
            folder
            for folder in _numbered(path, output[path])
            if owner(folder) == address(path) or not _still_there(owner(folder), path)
        )
        claim(path, free)
    return [folders[path] for path in paths]


def _numbered(path: Path, output: Path) -> Iterator[Path]:
    name = file_name(path.stem if path.stem.strip(".") else path.name)
    return (output / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))


def share_of_inputs(paths: Sequence[Path]) -> list[int]:
    """The indices of this process's inputs: all, or among several an even share of their bytes."""
    rank, size = process_rank().rank, process_rank().size
    sizes, loads, indices = [_size(path) + 1 for path in paths], [0] * size, []
    for index in sorted(range(len(paths)), key=lambda index: -sizes[index]):
        taker = loads.index(min(loads))
        loads[taker] += sizes[index]
        indices += [index] * (taker == rank)
    return sorted(indices)


def turns(paths: Sequence[Path], folders: Sequence[Path], command: str) -> Iterator[int]:
    """The indices of the inputs that this process separates, each once it is done with the one before.

    The tasks of `srun` may each have other inputs, so none can count on another. After its own share, a task takes
    whatever no other has begun.
    """
    share, step = share_of_inputs(paths), facts(command).get("step")
    if not step:
        yield from share
        return
    for index in [*share, *sorted({*range(len(paths))} - {*share}, reverse=True)]:
        claim = folders[index].with_name(f".{digest([], [step, address(paths[index])])[:16]}.claim")
        with naming_folder(claim.parent):
            claim.parent.mkdir(parents=True, exist_ok=True)
            try:
                claim.touch(exist_ok=False)
            except FileExistsError:
                continue
        try:
            done = Manifest.of(folders[index])
            if (done.step, done.input) != (step, address(paths[index])):
                yield index
        finally:
            claim.unlink(missing_ok=True)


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
