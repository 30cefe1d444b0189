"""libsndfile, through soundfile. It is given paths: a descriptor means nothing to another C runtime on Windows."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from torchsep.io.containers.riff import UNKNOWN_SIZES, read_at
from torchsep.io.sound import Samples, Sound, check_cut, damaged, is_slight, lacks, reading
from torchsep.runtime.signals import deferred_signals

# In bytes, of the encodings in which any run of samples can be decoded alone.
WIDTHS = {
    "PCM_S8": 1,
    "PCM_U8": 1,
    "ULAW": 1,
    "ALAW": 1,
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}
HEAD_BYTES, FLAC_BLOCK = 2**25, 4608
# It logs a chunk that is larger than the rest of the file.
_OVERRUN = re.compile(r"^ *(?:riff|Data Size|data) *: (\d+) \(should be (\d+)\)", re.MULTILINE)


class Unseekable(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, and each seek costs an MP3 its bit reservoir.
        return False


class Head(io.BytesIO):
    def seek(self, offset: int, whence: int = 0, /) -> int:
        # libsndfile seeks to -1 in an AIFF that has no samples, and soundfile would print the exception.
        return self.tell() if offset < 0 and not whence else super().seek(offset, whence)


class Libsndfile(Sound):
    """`promised` is how many samples it must hold, if that is known. `order` is that in which channels are taken."""

    def __init__(self, path: Path, file: soundfile.SoundFile, promised: int | None) -> None:
        super().__init__(path)
        self.file, self.promised, self.position = file, promised, 0
        self.rate, self.channels = file.samplerate, file.channels
        self.order: list[int] | slice = slice(None)
        self.lossy = file.format in ("MP3", "OGG")
        self.seeks = file.subtype in WIDTHS  # the seeks of other encodings are not exact

    def read(self, samples: int) -> Samples:
        if self.promised is not None:  # what follows the audio may be a tag, on which a decoder would stumble
            samples = min(samples, self.promised - self.position)
        audio, failed = np.empty((samples, self.channels), _precision(self.file)), False
        try:
            count = len(self.file.read(out=audio)) if samples else 0
        except soundfile.LibsndfileError:
            count, failed = 0, True
            with suppress(soundfile.LibsndfileError):
                count = min(max(self.file.tell() - self.position, 0), samples)
        self.position += count
        held, stated = self.position / self.rate, (self.promised or 0) / self.rate
        block = FLAC_BLOCK / self.rate * (self.file.format == "FLAC")
        if failed and not (held < stated and is_slight(held, stated, block)):
            raise damaged(self.path, held)
        if count < samples and held < stated:
            self.remarks.append(lacks(stated - held) if failed else check_cut(self.path, held, stated, block))
            self.promised = self.position
        return audio[:count].T[self.order]

    def skip(self, samples: int) -> None:
        if self.seeks and self.promised:
            with suppress(soundfile.LibsndfileError):
                self.position = self.file.seek(min(self.position + samples, self.promised))
                return
            raise damaged(self.path, self.position / self.rate)
        super().skip(samples)


class Headless(Sound):
    """The samples in a range of bytes, whatever size the header gives."""

    seeks = True

    def __init__(self, path: Path, file: BinaryIO, place: range, like: soundfile.SoundFile, endian: str) -> None:
        super().__init__(path)
        self.rate, self.channels, self.precision = like.samplerate, like.channels, _precision(like)
        self.order: list[int] | slice = slice(None)
        self.width = self.channels * WIDTHS[like.subtype]
        self.file, self.place = file, place[: len(place) // self.width * self.width]
        self.form = self.rate, self.channels, like.subtype, endian if like.endian == "FILE" else like.endian, "RAW"

    def read(self, samples: int) -> Samples:
        with reading(self.path):
            content = read_at(self.file, self.place[: samples * self.width])
        self.skip(samples)
        with deferred_signals(), soundfile.SoundFile(io.BytesIO(content), "r", *self.form) as raw:
            return raw.read(dtype=self.precision, always_2d=True).T[self.order]

    def skip(self, samples: int) -> None:
        self.place = self.place[samples * self.width :]


@contextmanager
def opened(path: Path) -> Iterator[soundfile.SoundFile | None]:
    """None if libsndfile does not know the content."""
    with ExitStack() as stack:
        file = None
        with suppress(soundfile.LibsndfileError, TypeError):  # soundfile takes a name in .raw at its word
            file = stack.enter_context(Unseekable(native(path)))
        yield None if file is None or file.format == "RAW" else file  # as libsndfile does one in .au or .vox


def head_alone(file: BinaryIO, audio: range) -> soundfile.SoundFile | None:
    """A file of uncompressed audio, up to its first samples."""
    with deferred_signals(), suppress(soundfile.LibsndfileError):
        head = soundfile.SoundFile(Head(read_at(file, range(min(audio.start + 1024, audio.stop, HEAD_BYTES)))))
        return head if head.subtype in WIDTHS else head.close()
    return None


def native(path: Path) -> str | bytes:
    """As the system spells it. It is absolute, since libsndfile takes "-" for a standard stream."""
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def logged_share(file: soundfile.SoundFile) -> float:
    """Of the audio that the header of a W64, AU or CAF lists, the share that is there."""
    sizes = [(int(match[1]), int(match[2])) for match in _OVERRUN.finditer(file.extra_info)]
    known = [(stated, present) for stated, present in sizes if not any(stated in sizes for sizes in UNKNOWN_SIZES)]
    return min([1, *(present / stated for stated, present in known)])


def _precision(file: soundfile.SoundFile) -> str:
    return "float64" if file.subtype in ("DOUBLE", "PCM_32") else "float32"
