"""The folder of each input's stems: its name without the extension, numbered where that folder is another input's."""

import itertools
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote_to_bytes, urlparse

from torchsep.cli.stems import Manifest
from torchsep.io.claims import ClaimedError, OutputClaim
from torchsep.io.names import file_name


def address(path: Path) -> str:
    return path.resolve().as_uri()


def path_at(url: str) -> str:
    """The inverse of `address`. A path on a network share has a host."""
    parts = urlparse(url)
    name = os.fsdecode(unquote_to_bytes(parts.path))
    if parts.netloc:
        return f"//{os.fsdecode(unquote_to_bytes(parts.netloc))}{name}"
    return name.lstrip("/") if os.name == "nt" else name


class Folders:
    """An input keeps the folder it had, so the plan holds while processes with the same inputs fill the folders."""

    def __init__(self, paths: Sequence[Path], parents: Sequence[Path]) -> None:
        self._firsts = {path: parent / _name(path) for path, parent in zip(paths, parents, strict=True)}
        self._taken, self._claims = set[str](), set[OutputClaim]()
        self.planned: dict[Path, Path] = {}
        # Each name's folders are read once, however many inputs have that name.
        owned, free = dict[tuple[Path, Hashable], Path](), dict[Path, Iterator[Path]]()
        for first in dict.fromkeys(self._firsts.values()):
            existing = itertools.takewhile(os.path.exists, _numbered(first))
            owners = {folder: _owner(folder) for folder in existing}
            owned |= {(first, mark): folder for folder in reversed(owners) for mark in owners[folder]}
            free[first] = itertools.filterfalse(owners.get, _numbered(first))
        for kind in (0, 1):
            for path, first in self._firsts.items():
                if owned and path not in self.planned:
                    self._plan(path, filter(None, (owned.get((first, mark)) for mark in _marks(path)[kind:][:1])))
        for path, first in self._firsts.items():
            if path not in self.planned:
                self._plan(path, (folder for folder in free[first] if _is_open_to(path, folder)))

    def claim(self, path: Path) -> OutputClaim:
        """Of the planned folder, or of the next if a run with other inputs has taken that meanwhile."""
        spare = (folder for folder in _numbered(self._firsts[path]) if str(folder).casefold() not in self._taken)
        folders = itertools.chain([self.planned[path]], spare)
        while True:
            if not _is_open_to(path, folder := next(folders)):
                continue
            try:
                self._claims.add(claim := OutputClaim(folder, address(path)))
            except ClaimedError as error:
                if error.same_work:
                    raise
                continue
            if _is_open_to(path, folder):  # another run may have finished just before the claim
                return claim
            self.release(claim)

    def release(self, claim: OutputClaim) -> None:
        claim.release()
        self._claims.discard(claim)

    def close(self) -> None:
        for claim in list(self._claims):
            self.release(claim)

    def _plan(self, path: Path, candidates: Iterator[Path]) -> None:
        # Some disks ignore case.
        if folder := next((folder for folder in candidates if str(folder).casefold() not in self._taken), None):
            self._taken.add(str(folder).casefold())
            self.planned[path] = folder


def _name(path: Path) -> str:
    return file_name(path.stem if path.stem.strip(".") else path.name)


def _numbered(first: Path) -> Iterator[Path]:
    return itertools.chain([first], (first.with_name(f"{first.name}-{number}") for number in itertools.count(2)))


def _marks(path: Path) -> list[Hashable]:
    """What a file is known by: its address, and its place on the disk, which other names of it share. None if gone."""
    with suppress(OSError, ValueError):
        facts = path.stat()
        return [address(path), (facts.st_dev, facts.st_ino or address(path))]
    return []


def _owner(folder: Path) -> list[Hashable]:
    """The marks of the input whose stems it holds. It has none if that input was moved or deleted."""
    with suppress(ValueError):
        return _marks(Path(path_at(url))) if (url := Manifest.of(folder).input) else []
    return []


def _is_open_to(path: Path, folder: Path) -> bool:
    return not (owner := _owner(folder)) or not {*owner}.isdisjoint(_marks(path))
