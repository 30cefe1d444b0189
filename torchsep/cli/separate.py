"""`torchsep separate`"""

import math
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from torchsep.api import Separation, separate
from torchsep.audio.files import audio_files, read_audio
from torchsep.cli.status import DONE, report
from torchsep.cli.stems import write_stems
from torchsep.errors import ConfigError, InputError
from torchsep.files.atomic import check_writable
from torchsep.files.mixing import read_mixing


def run(arguments: Namespace) -> int:
    if not arguments.inputs:
        raise ConfigError("no input; name a sound file, as in `torchsep separate mix.wav --sources 3`")
    arguments.inputs = audio_files(arguments.inputs)
    mixing = read_mixing(arguments.mixing) if arguments.mixing else None
    check_writable(arguments.output)
    status = DONE
    for path, name in zip(arguments.inputs, _folder_names(arguments.inputs), strict=True):
        try:
            _separate_file(path, arguments.output / name, mixing, arguments)
        except InputError as error:
            status = report(error)
    return status


def _separate_file(path: Path, folder: Path, mixing: NDArray[Any] | None, arguments: Namespace) -> None:
    start = time.perf_counter()
    audio, rate = read_audio(path)
    try:
        result = separate(audio, rate, n_sources=arguments.sources, mixing=mixing, overrides=arguments.overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    stems = dict(zip(result.names, result.images.cpu().numpy(), strict=True))
    write_stems(folder, stems, rate, result.config, arguments.inputs)
    print(f"{path}: {len(stems)} sources by method {result.method} in {time.perf_counter() - start:.1f} s")
    for name, place in zip(result.names, places(result), strict=True):
        print(f"  {folder / name}.wav  {place}".rstrip())


def places(result: Separation) -> list[str]:
    """Each source's pan in words, where the mixing is a pair of gains."""
    if result.mixing.is_complex() or len(result.mixing) != 2:
        return [""] * len(result.names)
    words = []
    for left, right in result.mixing.T.tolist():
        pan = round(400 / math.pi * math.atan2(abs(right), abs(left)) - 100)
        words.append(f"{abs(pan)}% {'left' if pan < 0 else 'right'}" if pan else "centre")
    return words


def _folder_names(paths: Sequence[Path]) -> list[str]:
    """Each input's name without its extension, numbered where two would share a folder."""
    taken: dict[str, str] = {}
    for path in paths:
        stem = path.stem if path.stem.strip(".") else path.name
        name, number = stem, 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem}-{number}"
        taken[name.casefold()] = name
    return list(taken.values())
