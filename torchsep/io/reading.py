"""Reading sound files in parts: with libsndfile, or with FFmpeg where that cannot read all of one."""

import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchsep.io import headers
from torchsep.runtime.errors import InputError, one_line

Samples = NDArray[np.floating]
CHUNK_SAMPLES = 1 << 18
# Four frames: the most by which two MP3 decoders disagree on the length of one file.
MP3_SLACK = 4608


class Sound(Protocol):
    """An open file, which is read from front to back."""

    rate: int
    channels: int
    track: int  # which of the file's audio `tracks` it is, from 1
    tracks: int

    def read(self, samples: int) -> Samples:
        """The next (channel, sample), which are fewer only at the end: float32 where that is exact, else float64."""

    def skip(self, samples: int) -> None: ...


class _Unseekable(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, and each seek costs an MP3 its bit reservoir.
        return False


class _Libsndfile:
    track = tracks = 1

    def __init__(self, path: Path, sound: soundfile.SoundFile, promised: int) -> None:
        self.path, self.sound, self.promised, self.position = path, sound, promised, 0
        self.rate, self.channels = sound.samplerate, sound.channels

    def read(self, samples: int) -> Samples:
        dtype = "float64" if self.sound.subtype in ("DOUBLE", "PCM_32") else "float32"
        if self.promised:  # what follows the audio may be a tag, on which a decoder would stumble
            samples = min(samples, self.promised - self.position)
        try:
            block = self.sound.read(samples, dtype, always_2d=True)
        except soundfile.LibsndfileError:
            raise headers.damaged(self.path, self.position / self.rate) from None
        self.position += len(block)
        if len(block) < samples and self.promised:
            raise headers.truncated(self.path, self.position / self.promised)
        return block.T

    def skip(self, samples: int) -> None:
        if self.sound.format in ("MP3", "OGG"):  # their seeks are not exact
            for start in range(0, samples, CHUNK_SAMPLES):
                self.read(min(CHUNK_SAMPLES, samples - start))
        else:
            self.position = self.sound.seek(self.position + samples)


@contextmanager
def open_audio(path: Path, track: int | None = None) -> Iterator[Sound]:
    """Open a file by its content, whatever its name. It raises InputError, as reading does, for a fault in the file."""
    with ExitStack() as stack:
        try:
            facts = path.stat()
            if not stat.S_ISREG(facts.st_mode):
                raise InputError(f"{path} is not a file; save the audio to one first")
            if not facts.st_size:
                raise InputError(f"{path} is empty: it has no bytes; copy or export it again")
            file = stack.enter_context(path.open("rb", buffering=0))
            sound = _with_libsndfile(path, file, stack) or _with_ffmpeg(path, file, stack, track)
            headers.check_track(path, track, sound.tracks)
        except OSError as error:
            raise InputError(f"cannot read {path}: {one_line(error)}") from None
        yield sound


def read_audio(path: Path) -> tuple[NDArray[np.float64], int]:
    """A whole file's (channel, sample), and its sample rate."""
    with open_audio(path) as sound:
        return np.concatenate([sound.read(0), *chunks(sound, CHUNK_SAMPLES)], -1, dtype=np.float64), sound.rate


def chunks(sound: Sound, samples: int) -> Iterator[Samples]:
    while (chunk := sound.read(samples)).size:
        yield chunk


def _with_libsndfile(path: Path, file: BinaryIO, stack: ExitStack) -> Sound | None:
    held = None
    if (mp3 := headers.first_mp3_frame(file)) is not None:
        from torchsep.io import ffmpeg  # PyAV takes a while to load

        held, stated = ffmpeg.mp3_samples(file)
        if headers.states_length(mp3) and held < stated - MP3_SLACK:
            raise headers.truncated(path, held / stated)
    file.seek(0)
    try:
        sound = stack.enter_context(_Unseekable(file.fileno(), closefd=False))
    except soundfile.LibsndfileError:
        return None
    if held is not None:
        # It stops at the length in the header, and without one at a guess from the first frame's bit rate.
        return _Libsndfile(path, sound, 0) if sound.frames >= held - MP3_SLACK else None
    headers.check_chunk_sizes(path, sound.extra_info)
    # A stream that was written to a pipe has no length in its header.
    if not 0 < sound.frames < 2**62 or (sound.format == "OGG" and headers.is_chained_ogg(path)):
        return None
    return _Libsndfile(path, sound, sound.frames)


def _with_ffmpeg(path: Path, file: BinaryIO, stack: ExitStack, track: int | None) -> Sound:
    from torchsep.io import ffmpeg

    return stack.enter_context(ffmpeg.decoding(path, file, track))
