"""Reading and writing sound files."""

import os
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchsep.errors import InputError, one_line

SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".opus", ".mp3")


def read_audio(path: Path) -> tuple[NDArray[np.float64], int]:
    """Samples (channel, sample) and the sample rate."""
    try:
        with path.open("rb") as file:
            samples, rate = soundfile.read(file.fileno(), always_2d=True, closefd=False)
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
        raise InputError(f"cannot read {path} as audio ({cause}); convert it to WAV or FLAC") from None
    return samples.T, rate


def write_audio(path: Path, samples: NDArray[np.floating], rate: int) -> None:
    """Write (channel, sample) as 32-bit float WAV, which neither clips nor changes the level."""
    try:
        soundfile.write(os.fsencode(path), samples.T, rate, subtype="FLOAT", format="WAV")
    except soundfile.LibsndfileError as error:
        raise OSError(error.error_string) from None


def audio_files(paths: list[Path]) -> list[Path]:
    """The paths, with each folder replaced by the sound files in it, in order of name."""
    found = []
    for path in paths:
        inside = [entry for entry in path.iterdir() if entry.suffix.lower() in SUFFIXES] if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path} holds no sound files ({', '.join(SUFFIXES)})")
        found += sorted(inside)
    return found
