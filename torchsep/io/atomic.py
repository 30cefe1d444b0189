"""Writing a set of files so that none appears half-written."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from torchsep.runtime.errors import InputError, one_line

PREFIX, SUFFIX = ".partial-", ".part"


class Drafts:
    """A hidden folder of drafts. They have numbers for names, so that none looks finished if the process is killed."""

    def __init__(self, hidden: Path) -> None:
        self.hidden, self.paths = hidden, dict[str, Path]()
        self.stale: list[str] = []  # files that go when the drafts come

    def scratch(self, name: str) -> Path:
        """Where to write a file that is not kept."""
        return self.hidden / f"{name}{SUFFIX}"

    def path(self, name: str) -> Path:
        """Where to write the file that will get this name."""
        return self.paths.setdefault(name, self.hidden / f"{len(self.paths)}{SUFFIX}")


@contextmanager
def staged(folder: Path) -> Iterator[Drafts]:
    """Yield drafts that move into `folder`, in the order they were named, once all are complete."""
    with naming_folder(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Not one of tempfile's, which are private: on Windows a file would stay so after it is moved out.
        hidden = folder / f"{PREFIX}{uuid.uuid4().hex[:12]}"
        try:
            hidden.mkdir()
            yield (drafts := Drafts(hidden))
            _put_in_place(drafts, folder)
        finally:
            shutil.rmtree(hidden, ignore_errors=True)


def _put_in_place(drafts: Drafts, folder: Path) -> None:
    """All or none. Windows refuses to replace or remove a file that another program has open."""
    changes: list[tuple[str, Path | None]] = [*((name, None) for name in drafts.stale), *drafts.paths.items()]
    with ExitStack() as undo:
        for index, (name, draft) in enumerate(changes):
            path, kept = folder / name, drafts.hidden / f"old-{index}{SUFFIX}"
            try:
                if len(changes) > 1 and path.is_file():
                    _keep(path, kept, undo)
                if draft:
                    draft.replace(path)
                else:
                    path.unlink(missing_ok=True)
            except PermissionError as error:
                raise InputError(
                    f"cannot replace {path}: {one_line(error)}; close it if another program has it open, and run again"
                ) from None
            if not kept.exists():
                undo.callback(path.unlink, missing_ok=True)
        undo.pop_all()


def _keep(path: Path, kept: Path, undo: ExitStack) -> None:
    def restore() -> None:
        if not (path.exists() and path.samefile(kept)):
            kept.replace(path)

    try:
        os.link(path, kept)
    except OSError:  # some disks have no links
        path.rename(kept)
    undo.callback(restore)


@contextmanager
def naming_folder(folder: Path) -> Iterator[None]:
    """Turn a failure to write into an error that names the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {one_line(error)}; choose another folder with -o") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete and on the disk."""
    with staged(path.parent) as drafts, drafts.path(path.name).open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def check_writable(folder: Path) -> None:
    """Fail now, not after the work is done."""
    with staged(folder):
        pass


def sweep(folder: Path) -> None:
    """Remove the drafts that a killed run left in a folder. The caller must hold the claim on it."""
    for hidden in folder.glob(f"{PREFIX}*"):
        if hidden.is_dir() and all(draft.suffix == SUFFIX for draft in hidden.iterdir()):
            shutil.rmtree(hidden, ignore_errors=True)
