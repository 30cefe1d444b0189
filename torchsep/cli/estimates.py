"""`--estimates`: finding an input's stems in the folder that another separator left."""

from pathlib import Path

from torchsep.io.folders import audio_files
from torchsep.io.names import MIXTURES, is_voice, stem_words
from torchsep.runtime.errors import InputError


def estimate_files(folder: Path, recording: Path, alone: bool, below: Path = Path()) -> list[Path]:
    """An input's stems, a voice first: those in the folder of its name, or if it is `alone`, in the folder itself.

    That of its name may be nested as the input is, `below` the folder.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one that holds the stems")
    if (named := folder / below / recording.stem).is_dir() or (named := folder / recording.stem).is_dir():
        folder = named
    elif not alone:
        raise InputError(f"there is no folder {named}; with several inputs, each has its stems in a folder of its name")
    found = [path for path in audio_files([folder]) if stem_words(path.stem) not in MIXTURES]
    if not (found := [path for path in found if path.resolve() != recording.resolve()]):
        raise InputError(f"{folder} holds the mixture but no stems")
    return sorted(found, key=lambda path: not is_voice(path.stem))
