"""An open sound file, and what to do when it holds less than it should."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchsep.io.speakers import Speakers
from torchsep.runtime.errors import InputError, one_line

Samples = NDArray[np.floating]
CHUNK_SAMPLES = 1 << 18
REMEDY = "copy or download it again, or export what is left from an audio editor"
# A file may be shorter than its header says by MISSING_SECONDS plus MISSING_SHARE of its length. The total is capped at
# MOST_MISSING_SHARE of its length.
MISSING_SECONDS, MISSING_SHARE, MOST_MISSING_SHARE = 1.0, 0.01, 1 / 16


class Sound(ABC):
    """It is read from front to back."""

    rate: int
    channels: int
    track = tracks = 1  # which of the file's audio tracks it is, from 1
    speakers: Speakers | None = None  # if it is surround
    implies_speakers = False  # whether its format gives loudspeakers to any channels, even to microphones
    seeks = False  # whether `skip` takes no time
    lossy = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.remarks: list[str] = []  # what its user should know; some show only at its end

    @abstractmethod
    def read(self, samples: int) -> Samples:
        """The next (channel, sample), which are fewer only at the end: float32 where that is exact, else float64."""

    def skip(self, samples: int) -> None:
        while samples > 0 and (count := self.read(min(CHUNK_SAMPLES, samples)).shape[-1]):
            samples -= count


def chunks(sound: Sound, samples: int) -> Iterator[Samples]:
    while (chunk := sound.read(samples)).size:
        yield chunk


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None


def is_slight(held: float, stated: float, block: float = 0) -> bool:
    """Whether a file of `stated` seconds lacks only its last moments. A codec loses the whole `block` that was cut."""
    allowed = min(MISSING_SECONDS + MISSING_SHARE * stated, MOST_MISSING_SHARE * stated) + block
    return held > 0 and stated - held <= allowed


def check_cut(path: Path, held: float, stated: float, block: float = 0) -> str:
    """A remark on a file that lacks its last moments. It raises if more is missing."""
    if not is_slight(held, stated, block):
        raise truncated(
            path, f"it holds {int(100 * max(held, 0) / max(stated, 1e-9))}% of the audio that its header lists"
        )
    return lacks(stated - held)


def lacks(seconds: float) -> str:
    return f"is cut short: its last {duration(seconds)} are missing, and the rest is used"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def truncated(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is truncated: {cause}; {REMEDY}")


def damaged(path: Path, seconds: float) -> InputError:
    return InputError(f"{path} is truncated or damaged: decoding fails after {seconds:.1f} s; {REMEDY}")


def check_track(path: Path, track: int | None, tracks: int) -> None:
    if track is not None and tracks and not 1 <= track <= tracks:
        raise InputError(f"{path} has {tracks} audio track{'s' * (tracks > 1)}, so there is no track {track}")
