"""Writing stems, a stretch at a time. A failure to write is an OSError."""

import os
import shutil
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchsep.io.containers import riff, tagging
from torchsep.io.encodings import ENCODINGS, Encoding
from torchsep.io.libsndfile import native
from torchsep.io.reading import open_audio
from torchsep.io.sound import CHUNK_SAMPLES, Samples, chunks
from torchsep.io.speakers import Speakers
from torchsep.io.tags import Tags

# A WAV file counts its bytes in 32 bits. RF64 is the same with 64.
MAX_WAV_BYTES = 2**32 - 2**20


@dataclass(frozen=True)
class Metadata:
    """What stems keep of their input, beside its sound."""

    tags: Tags = field(default_factory=Tags)
    speakers: Speakers | None = None

    def for_other_channels(self) -> "Metadata":
        return Metadata(self.tags.for_other_channels())


def write_audio(path: Path, samples: Samples, rate: int) -> None:
    """Write (channel, sample) as 32-bit float WAV, which neither clips nor changes the level."""
    write_stems([path], [samples[None]], rate, samples.shape, ENCODINGS["float"])


def write_stems(
    paths: Sequence[Path],
    stretches: Iterable[Samples],
    rate: int,
    shape: Sequence[int],
    encoding: Encoding,
    metadata: Metadata | None = None,
) -> float:
    """Write consecutive (source, channel, sample) to a file of `shape` (channel, sample) for each source.

    Returns the gain that all stems got: 1, unless integers would have clipped.
    """
    metadata = metadata or Metadata()
    if not encoding.integers:
        _write_floats(paths, stretches, rate, shape, metadata)
        return 1.0
    # The peak is not known until the last stretch, so floats are written first.
    drafts = [path.with_suffix(f".float{path.suffix}") for path in paths]
    low, high = _write_floats(drafts, stretches, rate, shape, Metadata())
    gain = headroom(low, high, encoding.bits)
    for draft, path in zip(drafts, paths, strict=True):
        with open_audio(draft) as source:
            blocks = (chunk.astype(np.float64) * gain for chunk in chunks(source, CHUNK_SAMPLES))
            write_blocks(path, blocks, rate, shape, encoding, metadata)
        draft.unlink()
    return gain


def headroom(low: float, high: float, bits: int) -> float:
    """The gain, of at most 1, that lets integers hold the samples between these."""
    full_scale = 2 ** (bits - 1)
    return 1 / max(-low, high * full_scale / (full_scale - 0.5), 1.0)


def write_blocks(
    path: Path, blocks: Iterable[Samples], rate: int, shape: Sequence[int], encoding: Encoding, metadata: Metadata
) -> None:
    """Write consecutive (channel, sample) as they are."""
    if encoding.container == "WAV":
        with wave_file(path, rate, shape, encoding, metadata) as write:
            for block in blocks:
                write(block)
    elif encoding.container == "FLAC":
        _flac(path, blocks, rate, shape[0], encoding, metadata)
    else:
        _mp3(path, blocks, rate, shape[0], metadata)


def _write_floats(
    paths: Sequence[Path], stretches: Iterable[Samples], rate: int, shape: Sequence[int], metadata: Metadata
) -> tuple[float, float]:
    """Returns the lowest and the highest sample."""
    low = high = 0.0
    with ExitStack() as stack:
        writers = [stack.enter_context(wave_file(path, rate, shape, ENCODINGS["float"], metadata)) for path in paths]
        for stretch in stretches:
            low, high = float(stretch.min(initial=low)), float(stretch.max(initial=high))
            for write, stem in zip(writers, stretch, strict=True):
                write(stem)
    return low, high


@contextmanager
def wave_file(
    path: Path, rate: int, shape: Sequence[int], encoding: Encoding, metadata: Metadata
) -> Iterator[Callable[[Samples], object]]:
    """Yield a function that appends (channel, sample). libsndfile writes neither a channel mask nor all tags."""
    (channels, samples), width = shape, encoding.bits // 8
    head, tail = tagging.wave_chunks(metadata.tags)
    form = riff.format_chunk(rate, channels, encoding.bits, encoding.integers, metadata.speakers)
    form += b"" if encoding.integers else riff.chunk(b"fact", struct.pack("<I", min(samples, riff.WRAP - 1)))
    size = channels * samples * width

    def packed(block: Samples) -> NDArray[np.generic]:
        if not encoding.integers:
            return np.ascontiguousarray(block.T, "<f4")
        return _steps(block, encoding.bits).view(np.uint8).reshape(-1, 4)[:, 4 - width :].copy()

    with _creating(path) as file:
        file.write(riff.wave_head(form + head, samples, size, len(tail), size + len(head + tail) > MAX_WAV_BYTES))
        start = file.tell()
        yield lambda block: file.write(packed(block).data)
        assert file.tell() - start == size
        file.write(bytes(size % 2) + tail)


def _flac(
    path: Path, blocks: Iterable[Samples], rate: int, channels: int, encoding: Encoding, metadata: Metadata
) -> None:
    bare = path.with_suffix(f".bare{path.suffix}")
    try:
        with soundfile.SoundFile(native(bare), "w", rate, channels, encoding.subtype, format="FLAC") as sound:
            for block in blocks:
                sound.write(_steps(block, encoding.bits))
    except soundfile.LibsndfileError as error:
        with bare.open("ab", buffering=0) as file:  # libsndfile does not say why. The system does, if the disk is full.
            file.write(bytes(4096))
        raise OSError(error.error_string.rstrip(".") or "the audio could not be written") from None
    with bare.open("rb") as source, _creating(path) as target:
        tagging.copy_flac(source, target, metadata.tags, metadata.speakers, channels)
    bare.unlink()


def _mp3(path: Path, blocks: Iterable[Samples], rate: int, channels: int, metadata: Metadata) -> None:
    from torchsep.io.mp3 import encode_mp3  # PyAV takes a while to load

    bare = path.with_suffix(f".bare{path.suffix}")
    encode_mp3(bare, blocks, rate, channels)
    with bare.open("rb") as source, _creating(path) as target:
        target.write(tagging.id3(metadata.tags.resampled(ENCODINGS["mp3"].rate_for(rate) / rate)))
        shutil.copyfileobj(source, target)
    bare.unlink()


def _steps(block: Samples, bits: int) -> NDArray[np.int32]:
    """(sample, channel), in the high bits."""
    full_scale = 2 ** (bits - 1)
    steps = np.rint(block.T * full_scale).clip(-full_scale, full_scale - 1)
    return np.ascontiguousarray(steps.astype(np.int32) << (32 - bits), "<i4")


@contextmanager
def _creating(path: Path) -> Iterator[BinaryIO]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
