"""`torchsep separate`"""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from numpy.typing import NDArray

from torchsep.api import separate
from torchsep.audio.files import audio_files, read_audio
from torchsep.audio.spans import Spans
from torchsep.cli.status import DONE, report
from torchsep.cli.stems import LABELS_NAME, write_stems
from torchsep.errors import ConfigError, InputError
from torchsep.files.atomic import check_writable
from torchsep.files.labels import format_labels, read_labels
from torchsep.files.mixing import read_mixing
from torchsep.files.names import distinct
from torchsep.separation import Separation
from torchsep.spectral.model import load_model


def run(arguments: Namespace) -> int:
    if not arguments.inputs:
        raise ConfigError("no input; name a sound file, as in `torchsep separate mix.wav --sources 3`")
    arguments.inputs = audio_files(arguments.inputs)
    mixing = read_mixing(arguments.mixing) if arguments.mixing else None
    if arguments.labels and len(arguments.inputs) > 1:
        raise ConfigError("--labels describes one song; separate the inputs one at a time")
    arguments.spans = read_labels(arguments.labels) if arguments.labels else None
    arguments.model = arguments.model and [load_model(path) for path in arguments.model]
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
    audio, rate = read_audio(path, compact=True)
    try:
        result = separate(
            audio,
            rate,
            n_sources=arguments.sources,
            mixing=mixing,
            models=arguments.model,
            vocal_spans=arguments.spans,
            overrides=arguments.overrides,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    stems = dict(zip(result.names, result.images.cpu().numpy(), strict=True))
    labels = None if result.vocal_spans is None else format_labels(cast(Spans, result.vocal_spans))
    write_stems(folder, stems, rate, result.config, [*arguments.inputs, *filter(None, [arguments.labels])], labels)
    counted = "found " if arguments.sources is None and mixing is None and result.names[0] == "source_1" else ""
    plural = "s" * (len(stems) > 1)
    seconds = time.perf_counter() - start
    print(f"{path}: {counted}{len(stems)} source{plural}, separated by method {result.method} in {seconds:.1f} s")
    for name, place in zip(result.names, places(result), strict=True):
        print(f"  {folder / name}.wav  {place}".rstrip())
    if labels is not None:
        print(f"  {folder / LABELS_NAME}  when the voice sings; correct it in Audacity and pass it as --labels")


def places(result: Separation) -> list[str]:
    """Where each source sits, in words: its pan, and in a room its delay too."""
    if result.images.shape[-2] == 1:
        return [""] * len(result.names)
    words = []
    for pan, delay in zip(result.pans.tolist(), result.delays.tolist(), strict=True):
        percent = round(100 * pan)
        words.append(f"{abs(percent)}% {_side(pan)}" if percent else "centre")
        if result.mixing.is_complex():
            words[-1] += f", {_side(delay)} earlier by {1e3 * abs(delay):.3f} ms" if delay else ", no delay"
    return words


def _side(position: float) -> str:
    return "left" if position < 0 else "right"


def _folder_names(paths: Sequence[Path]) -> list[str]:
    """Each input's name without its extension, numbered where two would share a folder."""
    return distinct([path.stem if path.stem.strip(".") else path.name for path in paths])
