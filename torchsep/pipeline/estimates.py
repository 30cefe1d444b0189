"""Stems from any separator, to start a stack from."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsep.io.arrays import as_numbers
from torchsep.io.names import distinct
from torchsep.io.reading import chunks, open_audio
from torchsep.kernels.signal.resampling import resampled_seconds
from torchsep.pipeline.inputs import MAX_SOURCES
from torchsep.pipeline.recording import WHOLE, Cut, Reader, Recording, in_file
from torchsep.runtime.errors import InputError

# A codec pads a file by less than this.
SLACK_SECONDS = 0.25
# Stems of the recording explain at least this share of its energy.
LEAST_EXPLAINED = 0.7

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Estimates:
    """The stems as one recording, whose channels are (source, channel), on the mixture's clock."""

    stems: Recording
    sources: int
    names: list[str] | None = None

    @staticmethod
    def checked(given: Any, recording: Recording, part: Cut = WHOLE) -> "Estimates":
        """From an array or a list of files. Beside a single stem, the rest of the mixture is a second."""
        if isinstance(given, list) and given and all(isinstance(path, Path) for path in given):
            read, count, names = _in_files(given, recording, part), len(given), [path.stem for path in given]
        else:
            stems = _as_stems(given, recording.shape)
            read, count, names = lambda: iter(stems.split(round(recording.rate), -1)), stems.shape[-3], None
        if count > MAX_SOURCES:
            raise InputError(f"there are {count} estimates and the limit is {MAX_SOURCES}; add some together")

        def flat() -> Iterator[Tensor]:
            for heard, second in zip(recording.read(), read(), strict=False):
                second = second[..., : heard.shape[-1]].to(heard)
                yield (second if count > 1 else torch.cat([second, heard.unsqueeze(-3) - second], -3)).flatten(-3, -2)

        sources = max(count, 2)
        shape = (*recording.shape[:-2], sources * recording.channels, recording.samples)
        joined = replace(recording, read=flat, shape=shape, offset=torch.zeros_like(recording.offset[..., :1, :]))
        return Estimates(joined, sources, names and distinct([*names, "rest"])[:sources])

    def stretches(self, items: slice, ranges: Iterable[range]) -> Iterator[Tensor]:
        """(..., source, channel, sample) in each range."""
        return (stretch.unflatten(-2, (self.sources, -1)) for stretch in self.stems.part(items).stretches(ranges))

    def excerpt(self, seconds: int, rate: float) -> Tensor:
        """The same seconds as in the mixture's excerpt."""
        return self.stems.excerpt(seconds, rate).unflatten(-2, (self.sources, -1))


def warn_if_unrelated(mixture: Tensor, stems: Tensor) -> None:
    """For excerpts (..., channel, sample) and (..., source, channel, sample). A stem's level does not matter."""
    rows, heard = stems.flatten(-2).double().cpu(), mixture.flatten(-2).double().cpu().unsqueeze(-1)
    rows = torch.nn.functional.normalize(rows - rows.mean(-1, keepdim=True), dim=-1, eps=1e-300)
    shared, energy = rows @ heard, heard.square().sum((-2, -1))
    explained = (shared * (torch.linalg.pinv(rows @ rows.mT, rtol=1e-9) @ shared)).sum((-2, -1))
    if (explained < LEAST_EXPLAINED * energy).any():
        log.warning(
            "the estimates explain only %.0f%% of the input, and share the rest; check that they are all of its "
            "stems and start with it",
            100 * (explained / energy).nan_to_num(1).min(),
        )


def _as_stems(given: Any, shape: tuple[int, ...]) -> Tensor:
    stems = as_numbers(given, "estimates")
    if shape[:-1] == (1,) and stems.ndim == 2:
        stems = stems.unsqueeze(-2)
    if stems.ndim < 3 or stems.is_complex() or stems.shape[:-3] + stems.shape[-2:] != shape or not stems.numel():
        wanted = ", ".join(map(str, [*shape[:-2], "source", *shape[-2:]]))
        raise InputError(f"estimates have shape {tuple(stems.shape)}; give real stems shaped ({wanted})")
    return stems


def _in_files(paths: list[Path], recording: Recording, part: Cut) -> Reader:
    for path in paths:
        stem = in_file(path, part=part)
        if abs(stem.seconds - recording.seconds) > SLACK_SECONDS:
            raise InputError(
                f"{path} lasts {stem.seconds:.2f} s and the input {recording.seconds:.2f} s; they must match"
            )
        if 1 not in (stem.channels, recording.channels) and stem.channels != recording.channels:
            raise InputError(f"{path} has {stem.channels} channels and the input {recording.channels}; they must match")
    rate, channels = round(recording.rate), recording.channels

    def seconds(path: Path) -> Iterator[Tensor]:
        with open_audio(path) as sound:
            sound.skip(part.offset(sound.rate))
            for second in resampled_seconds(map(torch.from_numpy, chunks(sound, 10 * sound.rate)), sound.rate, rate):
                yield second if len(second) == channels else second.mean(0).expand(channels, -1)
        yield from itertools.repeat(torch.zeros(channels, rate))

    return lambda: map(torch.stack, zip(*map(seconds, paths), strict=False))
