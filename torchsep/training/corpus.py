"""Sound files and arrays as pieces at unit power, whatever their rates, levels and channels."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsep.io.reading import chunks, open_audio
from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import SILENCE
from torchsep.kernels.signal.resampling import resample
from torchsep.runtime.errors import InputError
from torchsep.training.decoded import KeptSamples, Scratch
from torchsep.training.processes import Processes

PIECE_SECONDS = 60
LEVEL_SECONDS = 0.05
Source = Path | NDArray[np.floating]
Measures = tuple[int, int, float, bool]  # the fields of a `Clip` after its source

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Clip:
    """A file or an array (channel, sample) that was read from end to end without fault."""

    source: Source
    rate: int
    samples: int
    level: float  # its mean power where it sounds
    seeks: bool = True  # whether it can be read from any point, without decoding what lies before
    decoded: KeptSamples | None = None

    @property
    def path(self) -> Path:
        """Its file. An array has none, which is an InputError."""
        if not isinstance(self.source, Path):
            raise InputError(
                "this model learns from files, whose names and folders say what they hold; save the arrays"
            )
        return self.source

    def read(self, start: int, stop: int) -> NDArray[np.floating]:
        if not isinstance(self.source, Path):
            return self.source[:, start:stop]
        if self.decoded:
            return self.decoded.read(start, stop)
        with open_audio(self.source) as sound:
            sound.skip(start)
            return sound.read(stop - start)

    def waveform(self, sample_rate: int, like: Tensor) -> Tensor:
        """All of it as (channel, sample) at this rate and at unit power, with the device and precision of `like`."""
        return resample(torch.from_numpy(Piece(self, 0, self.samples).channels).to(like), self.rate, sample_rate)


@dataclass(frozen=True)
class Corpus:
    """The audio as a trainer has arranged it.

    Attributes:
        clips: Those that it uses. The others count as skipped.
        stems: The names of the stems that the model tells apart; none for a model of one source.
        units: The clips in whatever groups or pieces the trainer reads them.
        labels: What else decides the model, as JSON can hold it. A checkpoint is resumed only if it is the same.
    """

    clips: Sequence[Clip]
    stems: tuple[str, ...] = ()
    units: Sequence[Any] = ()
    labels: Sequence[Any] = ()


@dataclass(frozen=True)
class Piece:
    """A stretch of a clip: the unit that is read, stored and shared among processes."""

    clip: Clip
    start: int
    stop: int
    held: NDArray[np.floating] | None = field(default=None, compare=False)  # its `channels`, if they are read already

    @property
    def channels(self) -> NDArray[np.floating]:
        """(channel, sample) without an offset, scaled as gives the clip unit power."""
        return self.loaded().channels if self.held is None else self.held

    def loaded(self) -> "Piece":
        return self.holding(self.clip.read(self.start, self.stop)) if self.held is None else self

    def holding(self, samples: NDArray[np.floating]) -> "Piece":
        """With its samples (channel, sample) as they were read."""
        channels = samples.astype(np.float64, order="C")
        channels -= channels.mean(-1, keepdims=True)
        channels *= self.clip.level**-0.5
        return replace(self, held=channels)


def measure_all(
    sources: Sequence[Source], processes: Processes, array_rate: int = 0, scratch: Scratch | None = None
) -> list[Clip]:
    """Each process measures its share. A source that cannot be used is reported and left out.

    What it decodes goes to `scratch`, as far as that has room.
    """
    names = [str(source) if isinstance(source, Path) else f"array {index}" for index, source in enumerate(sources)]
    found, indices = dict[int, Measures](), range(processes.rank, len(sources), processes.size)

    decoded = {index: KeptSamples(scratch) for index in indices if scratch and isinstance(sources[index], Path)}

    def measure(index: int) -> Measures | InputError:
        try:
            return _measure(sources[index], names[index], array_rate, decoded.get(index))
        except InputError as error:
            return error

    for index, outcome in zip(indices, spread(measure, indices), strict=True):
        if isinstance(outcome, InputError):
            log.warning("skipped: %s", outcome)
        else:
            found[index] = outcome
    everyone = {index: measures for share in processes.collect(found) for index, measures in share.items()}
    if not everyone:
        raise InputError("there is nothing to train on: no file could be read and has sound in it")
    whole = {index: samples for index, samples in decoded.items() if samples.is_whole}
    return [Clip(sources[index], *everyone[index], whole.get(index)) for index in sorted(everyone)]


def cut(clips: Sequence[Clip]) -> list[Piece]:
    """Each clip in equal pieces of at most PIECE_SECONDS."""
    pieces = []
    for clip in clips:
        count = math.ceil(clip.samples / (PIECE_SECONDS * clip.rate))
        edges = [clip.samples * index // count for index in range(count + 1)]
        pieces += [Piece(clip, edges[index], edges[index + 1]) for index in range(count)]
    return pieces


def streamed(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Pieces in order. Those of a clip that cannot seek come with their samples, from one pass over it."""
    for clip, of_clip in itertools.groupby(pieces, lambda piece: piece.clip):
        if clip.seeks or clip.decoded or clip.samples <= PIECE_SECONDS * clip.rate:
            yield from of_clip
            continue
        with open_audio(clip.path) as sound:
            position = 0
            for piece in of_clip:
                sound.skip(piece.start - position)
                position = piece.stop
                yield piece.holding(sound.read(piece.stop - piece.start))


def _measure(source: Source, name: str, rate: int, decoded: KeptSamples | None) -> Measures:
    if isinstance(source, Path):
        with open_audio(source, warn=True) as sound:
            step = math.ceil(LEVEL_SECONDS * sound.rate)
            parts = chunks(sound, 200 * step)
            return (
                sound.rate,
                *_length_and_level(map(decoded.append, parts) if decoded else parts, step, name),
                sound.seeks,
            )
    step = math.ceil(LEVEL_SECONDS * rate)
    pieces = (source[:, start : start + 200 * step] for start in range(0, source.shape[-1], 200 * step))
    return rate, *_length_and_level(pieces, step, name), True


def _length_and_level(pieces: Iterable[NDArray[np.floating]], step: int, name: str) -> tuple[int, float]:
    levels, samples = [np.zeros(0)], 0
    for piece in pieces:
        if not np.isfinite(piece).all():
            raise InputError(f"{name} has NaN or infinite samples")
        samples += piece.shape[-1]
        whole = np.pad(piece, [(0, 0), (0, missing)], "reflect") if (missing := -piece.shape[-1] % step) else piece
        steps = whole.astype(np.float64, order="C").reshape(len(piece), -1, step)
        steps -= steps.mean(-1, keepdims=True)
        levels.append(np.einsum("cts,cts->t", steps, steps) / (step * len(piece)))
    powers = np.concatenate(levels)
    if not powers.any():
        raise InputError(f"{name} is {'silent' if samples else 'empty'}")
    return samples, float(powers[powers > SILENCE * powers.mean()].mean())
