"""Reading and writing sound files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchsep.errors import InputError, one_line

SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".opus", ".mp3")


@contextmanager
def open_audio(path: Path) -> Iterator[soundfile.SoundFile]:
    """A file to read in parts. Failures, while it is read too, become an InputError."""
    try:
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            yield sound
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
        raise InputError(f"cannot read {path} as audio ({cause}); convert it to WAV or FLAC") from None


def read_audio(path: Path, compact: bool = False) -> tuple[NDArray[np.floating], int]:
    """Samples (channel, sample) and the sample rate. They are float64, or if `compact` float32 where that is exact."""
    with open_audio(path) as sound:
        dtype = "float32" if compact and sound.subtype not in ("DOUBLE", "PCM_32") else "float64"
        return sound.read(dtype=dtype, always_2d=True).T, sound.samplerate


def write_audio(path: Path, samples: NDArray[np.floating], rate: int) -> None:
    """Write (channel, sample) as 32-bit float WAV, which neither clips nor changes the level."""
    try:
        soundfile.write(os.fsencode(path), samples.T, rate, subtype="FLOAT", format="WAV")
    except soundfile.LibsndfileError as error:
        raise OSError(error.error_string) from None


def audio_files(paths: list[Path], nested: bool = False) -> list[Path]:
    """The paths, with each folder replaced by its sound files in order of name; with `nested`, those below it too."""
    found = []
    for path in paths:
        inside = _sound_files(path, nested) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path} holds no sound files ({', '.join(SUFFIXES)})")
        found += inside
    return found


def _sound_files(folder: Path, nested: bool) -> list[Path]:
    entries = (entry for entry in folder.glob("**/*" if nested else "*") if entry.suffix.lower() in SUFFIXES)
    # macOS leaves a hidden "._name.wav" of metadata beside each file that it copies.
    visible = (entry for entry in entries if not any(part.startswith(".") for part in entry.relative_to(folder).parts))
    return sorted(entry for entry in visible if not entry.is_dir())
