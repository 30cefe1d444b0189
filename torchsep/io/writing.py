"""Writing stems, a stretch at a time. A failure to write is an OSError."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.io.encodings import ENCODINGS, Encoding
from torchsep.io.reading import CHUNK_SAMPLES, Samples, chunks, open_audio

# A WAV file counts its bytes in 32 bits. RF64 is the same with 64.
MAX_WAV_BYTES = 2**32 - 2**20


def write_audio(path: Path, samples: Samples, rate: int) -> None:
    """Write (channel, sample) as 32-bit float WAV, which neither clips nor changes the level."""
    write_stems([path], [samples[None]], rate, samples.shape, ENCODINGS["float"])


def write_stems(
    paths: Sequence[Path], stretches: Iterable[Samples], rate: int, shape: Sequence[int], encoding: Encoding
) -> float:
    """Write consecutive (source, channel, sample) to a file of `shape` (channel, sample) for each source.

    Returns the gain that all stems got: 1, unless integers would have clipped.
    """
    if not encoding.integers:
        _write_floats(paths, stretches, rate, shape)
        return 1.0
    # The peak is not known until the last stretch, so floats are written first.
    drafts = [path.with_suffix(f".float{path.suffix}") for path in paths]
    low, high = _write_floats(drafts, stretches, rate, shape)
    full_scale = 2 ** (encoding.bits - 1)
    peak = max(-low, high * full_scale / (full_scale - 0.5), 1.0)
    for draft, path in zip(drafts, paths, strict=True):
        with open_audio(draft) as source, _creating(path, rate, shape, encoding) as write:
            for chunk in chunks(source, CHUNK_SAMPLES):
                steps = np.rint(chunk.T.astype(np.float64) * (full_scale / peak)).clip(-full_scale, full_scale - 1)
                write(steps.astype(np.int32) << (32 - encoding.bits))
        draft.unlink()
    return 1 / peak


def _write_floats(
    paths: Sequence[Path], stretches: Iterable[Samples], rate: int, shape: Sequence[int]
) -> tuple[float, float]:
    """Returns the lowest and the highest sample."""
    low = high = 0.0
    with ExitStack() as stack:
        writers = [stack.enter_context(_creating(path, rate, shape, ENCODINGS["float"])) for path in paths]
        for stretch in stretches:
            low, high = float(stretch.min(initial=low)), float(stretch.max(initial=high))
            for write, stem in zip(writers, stretch, strict=True):
                write(stem.T)
    return low, high


@contextmanager
def _creating(path: Path, rate: int, shape: Sequence[int], encoding: Encoding) -> Iterator[Callable[[Any], None]]:
    """Yield a function that appends (sample, channel) to a new file."""
    channels, samples = shape
    large = encoding.container == "WAV" and channels * samples * encoding.bits // 8 > MAX_WAV_BYTES
    settings = rate, channels, encoding.subtype, None, "RF64" if large else encoding.container
    with path.open("w+b", buffering=0) as file:

        @contextmanager
        def explained() -> Iterator[None]:
            try:
                yield
            except soundfile.LibsndfileError as error:
                # libsndfile does not say why. The system does, if the disk is full.
                file.seek(0, os.SEEK_END)
                file.write(bytes(4096))
                raise OSError(error.error_string.rstrip(".") or "the audio could not be written") from None

        with explained(), soundfile.SoundFile(file.fileno(), "w", *settings, closefd=False) as sound:
            yield explained()(sound.write)
        os.fsync(file.fileno())
