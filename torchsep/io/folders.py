"""Finding the sound files in folders."""

import os
from pathlib import Path

from torchsep.runtime.errors import InputError

SUFFIXES = (
    *(".wav", ".wave", ".rf64", ".w64", ".bwf", ".flac", ".aif", ".aiff", ".aifc", ".au", ".caf"),
    *(".ogg", ".oga", ".opus", ".mp3", ".m4a", ".m4b", ".aac", ".wma", ".mka"),
    *(".mp2", ".ac3", ".eac3", ".dts", ".amr", ".wv", ".ape"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".3gp", ".mpg", ".mpeg", ".mts", ".m2ts"),
)


def audio_files(paths: list[Path], nested: bool = False) -> list[Path]:
    """The paths, with each folder replaced by its sound files in order of name; with `nested`, those below it too."""
    found = []
    for path in paths:
        inside = sound_files(path, nested) if os.path.isdir(path) else [path]  # noqa: PTH112  (it never raises)
        if not inside:
            below = not nested and sound_files(path, nested=True)
            remedy = "name the folders inside it" if below else "name the files if their extensions are unusual"
            raise InputError(f"{path} holds no sound files; {remedy}")
        found += inside
    return found


def sound_files(folder: Path, nested: bool) -> list[Path]:
    entries = (entry for entry in folder.glob("**/*" if nested else "*") if entry.suffix.lower() in SUFFIXES)
    # macOS leaves a hidden "._name.wav" of metadata beside each file that it copies.
    visible = (entry for entry in entries if not any(part.startswith(".") for part in entry.relative_to(folder).parts))
    return sorted(entry for entry in visible if not entry.is_dir())
