"""Which files `separate` takes from its arguments, and where below the output folder each belongs."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsep.cli.status import DONE, report
from torchsep.cli.stems import Manifest
from torchsep.io.folders import files_below, sound_files
from torchsep.runtime.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    below: dict[Path, Path]  # each file, with the folders between it and the one that was named
    status: int


def select(words: Sequence[Path], recursive: bool) -> Selection:
    status, found = DONE, dict[str, tuple[Path, Path]]()
    for word in words:
        try:
            inside = _in_folder(word, recursive) if os.path.isdir(word) else {word: Path()}  # noqa: PTH112
        except InputError as error:
            status = report(error)
            continue
        found |= {os.path.realpath(path): (path, below) for path, below in inside.items()}
    return Selection(dict(found.values()), status)


def _in_folder(folder: Path, recursive: bool) -> dict[Path, Path]:
    taken, passed = sound_files(folder, recursive), [] if recursive else files_below(folder)
    # Our own stems may lie below the folder, and are not to be separated in their turn.
    stems = {parent: Manifest.of(parent).files for parent in {path.parent for path in taken + passed} - {folder}}
    taken, passed = (
        [path for path in paths if path.name not in stems.get(path.parent, ())] for paths in (taken, passed)
    )
    count = len(passed)
    nested = f"{count} sound file{'s' * (count > 1)} in the folders inside it"
    if not taken:
        remedy = f"add --recursive for the {nested}" if count else "name a folder that does, or the files"
        raise InputError(f"{folder} holds no sound files; {remedy}")
    if count:
        first = passed[0].relative_to(folder)
        log.warning("%s: passed over %s, such as %s; add --recursive to take them", folder, nested, first)
    return {path: path.parent.relative_to(folder) for path in taken}
