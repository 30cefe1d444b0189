"""Audio of any length, in memory or in a file: one pass to measure it, then stretches of it on demand."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.io.reading import open_audio
from torchsep.kernels.parallel import spread_lazily
from torchsep.kernels.planes import SILENCE, power
from torchsep.kernels.signal.channels import unexplained_share
from torchsep.kernels.signal.resampling import resample
from torchsep.pipeline import inputs
from torchsep.runtime.errors import InputError

Reader = Callable[[], Iterator[Tensor]]
# The spectrum is measured in steps of this many hertz.
STEP_HZ = 1000
FADE_SECONDS = 0.03


@dataclass(frozen=True)
class Cut:
    """Of a file, in seconds."""

    start: float = 0
    duration: float | None = None

    def offset(self, rate: float) -> int:
        return round(self.start * rate)

    def length(self, rate: float) -> int:
        """At most, in samples."""
        return 2**62 if self.duration is None else max(1, round(self.duration * rate))


WHOLE = Cut()


@dataclass(frozen=True)
class Recording:
    """`read` yields the audio (..., channel, sample) from its start, a second at a time."""

    read: Reader
    rate: float
    shape: tuple[int, ...]  # (..., channel, sample)
    offset: Tensor  # (..., channel, 1), the mean of each channel
    loudness: Tensor  # (..., second), the variance in each
    spectrum: Tensor  # (..., step), the energy in each STEP_HZ
    products: Tensor  # (..., 2, channel, channel), the channels' inner products, and those of their steps

    @property
    def width(self) -> Tensor:
        """(...), the share of the energy that the loudest channel does not explain; 1 in silence."""
        products = self.products[..., 0, :, :]
        return torch.where(products.any((-2, -1)), unexplained_share(products), 1)

    @property
    def brightness(self) -> Tensor:
        """(..., channel), the energy of each one's steps over its own; 0 in silence."""
        energy, steps = self.products.diagonal(dim1=-2, dim2=-1).unbind(-2)
        return torch.where(energy > 0, steps / energy, 0)

    @property
    def channels(self) -> int:
        return self.shape[-2]

    @property
    def samples(self) -> int:
        return self.shape[-1]

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    def part(self, items: slice) -> "Recording":
        """Some items of a batch."""
        if items == slice(None):
            return self
        measures = self.offset, self.loudness, self.spectrum, self.products
        offset, *others = (measure[items] for measure in measures)
        shape = (len(offset), *self.shape[1:])
        return Recording(lambda: (second[items] for second in self.read()), self.rate, shape, offset, *others)

    def of_channels(self, kept: list[int]) -> "Recording":
        return replace(
            self,
            read=lambda: (second[..., kept, :] for second in self.read()),
            shape=(*self.shape[:-2], len(kept), self.samples),
            offset=self.offset[..., kept, :],
            products=self.products[..., kept, :][..., kept],
        )

    def stretches(self, ranges: Iterable[range]) -> Iterator[Tensor]:
        """The audio in each range of samples. Ranges may overlap, but must start in order."""
        step, held, seconds = round(self.rate), dict[int, Tensor](), enumerate(self.read())
        for wanted in ranges:
            first, last = wanted.start // step, (wanted.stop - 1) // step
            held = {index: held[index] for index in held if index >= first}
            while last not in held:
                index, second = next(seconds, (None, None))
                if index is None or second is None:
                    raise InputError("the file got shorter while it was read; run again once it is complete")
                if index >= first:
                    held[index] = second
            joined = torch.cat([held[index] for index in range(first, last + 1)], -1)
            yield joined[..., wanted.start - first * step : wanted.stop - first * step]

    def excerpt(self, seconds: int, rate: float, picked: Tensor | None = None) -> Tensor:
        """That many seconds from all over the sound, at `rate` and without the offset; all of one that is no longer.

        They are those of `pick_seconds`, unless others are `picked`.
        """
        if seconds >= self.seconds:
            whole = next(self.stretches([range(self.samples)]))
            return resample(whole - self.offset.to(whole), self.rate, rate)
        picks = (self.pick_seconds(seconds) if picked is None else picked).reshape(-1, seconds).tolist()
        wanted = {index for row in picks for index in row}

        def piece(pair: tuple[int, Tensor]) -> tuple[int, Tensor]:
            low = resample(faded(pair[1] - self.offset.to(pair[1]), self.rate), self.rate, rate)
            return pair[0], low.reshape(-1, *low.shape[-2:])

        chosen = (pair for pair in zip(range(max(wanted) + 1), self.read(), strict=False) if pair[0] in wanted)
        pieces = dict(spread_lazily(piece, chosen))
        items = [torch.cat([pieces[index][item] for index in row], -1) for item, row in enumerate(picks)]
        return torch.stack(items).view(*self.shape[:-1], -1)

    def pick_seconds(self, count: int) -> Tensor:
        """Whole seconds (..., count), evenly spread, but less often where it is quiet and never in silence."""
        loudness = self.loudness[..., : self.samples // round(self.rate)]
        relative = loudness / loudness.mean(-1, keepdim=True).clamp_min(torch.finfo(loudness.dtype).tiny)
        cumulative = (relative.clamp_max(1).pow(0.25) * (relative > SILENCE) + SILENCE**2).cumsum(-1)
        marks = (torch.arange(count, dtype=cumulative.dtype) + 0.5) / count
        return torch.searchsorted(cumulative, marks * cumulative[..., -1:])


def read_recording(audio: Any, sample_rate: float | None) -> Recording:
    """From the path of a sound file, or from an array with its rate."""
    if isinstance(audio, Recording):
        return audio
    if isinstance(audio, Path) and sample_rate is None:
        return in_file(audio)
    return in_memory(inputs.check_audio(audio, sample_rate), float(sample_rate or 0))


def in_memory(waveform: Tensor, rate: float) -> Recording:
    return measure(lambda: iter(waveform.split(round(rate), -1)), rate)


def in_file(path: Path, track: int | None = None, part: Cut = WHOLE, room_bytes: int = 0) -> Recording:
    """Reads the part through, so that a fault shows before any work is done. Every error names the file.

    Samples that fit in `room_bytes` stay in memory, and are not decoded again.
    """
    passes, checksums = itertools.count(), list[int]()

    def read() -> Iterator[Tensor]:
        with open_audio(path, track, warn=(is_first := not next(passes))) as sound:
            sound.skip(part.offset(rate))
            left, count = part.length(rate), 0
            while left and (chunk := sound.read(min(rate, left))).size:
                second = torch.from_numpy(chunk).contiguous()
                checksum = zlib.crc32(second.numpy().data, sound.rate)
                checksums.extend([checksum] * is_first)
                if checksums[count : count + 1] != [checksum]:
                    break
                left, count = left - chunk.shape[-1], count + 1
                yield second
            if count < len(checksums):
                raise InputError(f"{path} changed while it was read; run again once it is complete")

    with open_audio(path, track) as sound:
        rate, channels, empty = sound.rate, sound.channels, not sound.read(1).size
    if empty:
        raise InputError(f"{path} is empty: it has a header but no samples; record or export it again")
    inputs.check_limits(channels, rate, str(path))
    seconds = read()
    if (first := next(seconds, None)) is None:
        raise InputError(f"{path} ends before --start, at {part.start:g} s; give an earlier time")
    kept, fitting_seconds = list[Tensor](), room_bytes // first.nbytes

    def keeping() -> Iterator[Tensor]:
        for count, second in enumerate(itertools.chain([first], seconds)):
            if count < fitting_seconds:
                kept.append(second)
            else:
                kept.clear()
            yield second

    recording = replace(measure(keeping, rate), read=lambda: iter(kept) if kept else read())
    if not recording.loudness.isfinite().all():
        raise InputError(f"{path} has NaN or infinite samples; repair or zero them first")
    return recording


def measure(read: Reader, rate: float) -> Recording:
    step, steps = round(rate), math.ceil(rate / 2 / STEP_HZ)
    loudness, samples, sums = [], 0, [torch.zeros((), dtype=torch.float64)] * 3

    def measures(chunk: Tensor) -> tuple[int, Any, list[Tensor]]:
        second = chunk.to("cpu", torch.float64)
        mean = second.mean(-1, keepdim=True)
        centred = second - mean
        bins = power(torch.fft.rfft(centred, step)).sum(-2)
        spectrum = pad(bins, (0, steps * STEP_HZ - bins.shape[-1])).unflatten(-1, (steps, STEP_HZ)).sum(-1)
        products = torch.stack([signal @ signal.mT for signal in (centred, centred.diff())], -3)
        # The loudness as numbers: a small tensor kept from every second would pin the heap between the large ones.
        level = centred.square().mean((-2, -1)).tolist()
        return second.shape[-1], level, [mean * second.shape[-1], spectrum, products]

    for length, level, terms in spread_lazily(measures, read()):
        samples, sums = samples + length, list(map(torch.add, sums, terms))
        loudness.append(level)
    total, spectrum, products = sums
    levels = torch.tensor(loudness, dtype=torch.float64).movedim(0, -1).contiguous()
    return Recording(read, rate, (*total.shape[:-1], samples), total / samples, levels, spectrum, products)


def faded(piece: Tensor, rate: float) -> Tensor:
    """A cut would click, and a click sounds like a source of its own."""
    position = torch.arange(piece.shape[-1], dtype=piece.dtype, device=piece.device) + 0.5
    edge = position.minimum(piece.shape[-1] - position) / (FADE_SECONDS * rate)
    return piece * (edge.clamp_max(1) * (math.pi / 2)).sin().square()


def unit_level(waveform: Tensor) -> tuple[Tensor, Tensor]:
    """Each item at a mean power of 1, and its level (..., 1, 1). Going by the peak first avoids underflow."""
    peak = waveform.abs().amax((-2, -1), keepdim=True)
    level = torch.where(peak > 0, peak * (waveform / peak).square_().mean((-2, -1), keepdim=True).sqrt(), 1)
    return waveform / level, level
