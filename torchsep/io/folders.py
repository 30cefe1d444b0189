"""Finding the sound files in folders."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from torchsep.io.reading import open_audio
from torchsep.runtime.errors import InputError

SUFFIXES = (
    *(".wav", ".wave", ".rf64", ".w64", ".bwf", ".flac", ".aif", ".aiff", ".aifc", ".au", ".caf"),
    *(".ogg", ".oga", ".opus", ".mp3", ".m4a", ".m4b", ".aac", ".wma", ".mka"),
    *(".mp2", ".ac3", ".eac3", ".dts", ".amr", ".wv", ".ape"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".3gp", ".mpg", ".mpeg", ".mts", ".m2ts"),
)
# A file with one of these may be sound, but nobody means it: it is a backup, or has not been copied whole.
LEFTOVERS = ("~", ".bak", ".old", ".orig", ".tmp", ".part", ".partial", ".crdownload")
HEAD_BYTES = 4096

log = logging.getLogger(__name__)


def audio_files(paths: list[Path], nested: bool = False) -> list[Path]:
    """The paths, with each folder replaced by its sound files in order of name; with `nested`, those below it too."""
    found = []
    for path in paths:
        inside = sound_files(path, nested) if os.path.isdir(path) else [path]  # noqa: PTH112  (it never raises)
        if not inside:
            remedy = "the folders inside it" if not nested and files_below(path) else "a folder that does, or the files"
            raise InputError(f"{path} holds no sound files; name {remedy}")
        found += inside
    return found


def sound_files(folder: Path, nested: bool) -> list[Path]:
    """Those with the extension of a sound file or a video, and any other that can be read as one."""
    found = [path for path in _files(folder, nested) if path.suffix.lower() in SUFFIXES or _holds_sound(path)]
    if leftovers := [path for path in found if path.name.lower().endswith(LEFTOVERS)]:
        names = ", ".join(str(path.relative_to(folder)) for path in leftovers)
        log.warning("%s: passed over %s, as backups or unfinished copies; name them to take them", folder, names)
    return sorted({*found} - {*leftovers})


def files_below(folder: Path) -> list[Path]:
    """The sound files in the folders inside it, by their extensions alone, since there may be very many others."""
    return sorted(path for path in _files(folder, True) if path.parent != folder and path.suffix.lower() in SUFFIXES)


def _files(folder: Path, nested: bool) -> list[Path]:
    entries = folder.glob("**/*" if nested else "*")
    # macOS leaves a hidden "._name.wav" of metadata beside each file that it copies.
    visible = (entry for entry in entries if not any(part.startswith(".") for part in entry.relative_to(folder).parts))
    return sorted(entry for entry in visible if not entry.is_dir())


def _holds_sound(path: Path) -> bool:
    with suppress(OSError, InputError):
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        # Most other files are text, which is far quicker to tell.
        if b"\0" in head or len(head.decode(errors="ignore").encode()) < len(head) - 3:
            with open_audio(path) as sound:
                return sound.read(HEAD_BYTES).shape[-1] == HEAD_BYTES
    return False
