"""Writing a set of files so that none appears half-written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchsep.errors import InputError, one_line


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder whose files move into `folder` once all of them are complete."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as stage:
            yield Path(stage)
            for path in sorted(Path(stage).iterdir()):
                path.replace(folder / path.name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {one_line(error)}; choose another folder with -o") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete and on the disk."""
    with staged(path.parent) as stage, (stage / path.name).open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def check_writable(folder: Path) -> None:
    """Fail now, not after the work is done."""
    with staged(folder):
        pass
