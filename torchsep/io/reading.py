"""Opening sound files: with libsndfile, or with FFmpeg where that cannot read all of one."""

import logging
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchsep.io import libsndfile
from torchsep.io.containers import mpeg, ogg, riff
from torchsep.io.libsndfile import WIDTHS, Headless, Libsndfile
from torchsep.io.sound import (
    CHUNK_SAMPLES,
    MOST_MISSING_SHARE,
    Sound,
    check_cut,
    check_track,
    chunks,
    duration,
    lacks,
    reading,
    truncated,
)
from torchsep.io.speakers import in_wav_order
from torchsep.runtime.errors import InputError

__all__ = ["chunks", "open_audio", "read_audio"]

ID3V1_BYTES = 128
# Bytes after a WAV's audio that no chunk accounts for are more audio, if they would last this long.
UNLISTED_SECONDS = 0.25

log = logging.getLogger(__name__)


@contextmanager
def open_audio(path: Path, track: int | None = None, warn: bool = False) -> Iterator[Sound]:
    """Open a file by its content, whatever its name. It raises InputError, as reading does, for a fault in the file.

    With `warn`, it logs the sound's remarks afterwards. That is for the first pass that reads a file through.
    """
    with ExitStack() as stack:
        with reading(path):
            facts = path.stat()
            if not stat.S_ISREG(facts.st_mode):
                raise InputError(f"{path} is not a file; save the audio to one first, or pipe it to `separate -`")
            if not facts.st_size:
                raise InputError(f"{path} is empty: it has no bytes; copy or export it again")
            file = stack.enter_context(path.open("rb"))
            implies_speakers = riff.read_at(file, range(4)) in (b"fLaC", b"OggS")
            sound = _open(path, file, stack, track)
            check_track(path, track, sound.tracks)
        sound.implies_speakers = implies_speakers
        yield sound
        if track is None and sound.tracks > 1:
            sound.remarks.append(f"has {sound.tracks} audio tracks, of which track {sound.track} is taken")
        for remark in sound.remarks * warn:
            log.warning("%s %s", path, remark)


def read_audio(path: Path) -> tuple[NDArray[np.float64], int]:
    """A whole file's (channel, sample), and its sample rate."""
    with open_audio(path, warn=True) as sound:
        return np.concatenate([sound.read(0), *chunks(sound, CHUNK_SAMPLES)], -1, dtype=np.float64), sound.rate


def _open(path: Path, file: BinaryIO, stack: ExitStack, track: int | None) -> Sound:
    size, listed = file.seek(0, os.SEEK_END), riff.read_chunks(file)
    inside = listed is not None and listed.codec in riff.MPEG_CODECS
    if (inside or not listed) and (stream := mpeg.find_stream(file, listed.audio if listed else range(size))):
        return _mpeg(path, file, stack, stream, listed)
    end = ogg.read_end(file)
    remarks = _ogg_remarks(path, end) if end else []
    # By the name alone, libsndfile would hand anything to its MP3 decoder, which complains aloud.
    misnamed = path.suffix.lower() == ".mp3" and not (listed or end or riff.read_at(file, range(4)) == b"fLaC")
    sound: Sound | None = None
    if not (inside or misnamed or (end and (not end.plain or ogg.has_slipped_pages(file)))):
        if known := stack.enter_context(libsndfile.opened(path)):
            sound = _with_libsndfile(path, file, known, listed)
        elif listed and (known := libsndfile.head_alone(file, listed.audio)):  # what follows the audio confused it
            sound = _by_chunks(path, file, stack.enter_context(known), listed, whole=False)
    if sound is None:
        sound = _with_ffmpeg(path, file, stack, track, ("ogg", range(end.stop)) if end else None)
        if listed and listed.stated and listed.form:
            remarks += _unread(listed)
            remarks += _cut_remarks(path, listed, int.from_bytes(listed.form[8:12], listed.order))
    sound.remarks += remarks
    return sound


def _mpeg(path: Path, file: BinaryIO, stack: ExitStack, stream: mpeg.MpegStream, listed: riff.Chunks | None) -> Sound:
    held, stated = stream.held / stream.rate, (stream.stated or 0) / stream.rate
    if listed and listed.stated and listed.stated > len(listed.audio) + riff.PADDING_BYTES:
        stated = max(stated, held * listed.stated / len(stream.place))
    remarks = [check_cut(path, held, stated)] if held < stated else []
    # libsndfile is the faster, but it stops at the length in the header, or else at a guess from the first bit rate.
    plain = stream.plain and not listed and file.seek(0, os.SEEK_END) - stream.place.stop <= ID3V1_BYTES
    if plain and (known := stack.enter_context(libsndfile.opened(path))):
        return Libsndfile(path, known, None)
    sound = _with_ffmpeg(path, file, stack, None, ("mp3", stream.place))
    sound.remarks += remarks
    return sound


def _ogg_remarks(path: Path, end: ogg.OggEnd) -> list[str]:
    if end.whole:
        return [] if end.marked else ["has no end mark, so its recording was cut off; what it holds is used"]
    if not end.marked or end.missing_share > MOST_MISSING_SHARE:
        raise truncated(path, "its end is missing" + ", and Ogg does not say how much that is" * (not end.marked))
    return [lacks(end.missing_seconds)]


def _with_libsndfile(
    path: Path, file: BinaryIO, known: soundfile.SoundFile, listed: riff.Chunks | None
) -> Sound | None:
    if known.channels > 2 and known.format == "OGG":  # it would keep Vorbis's order of channels
        return None
    sound: Libsndfile | Headless
    if listed and known.subtype in WIDTHS:
        sound = _by_chunks(path, file, known, listed, whole=True)
    elif 0 < known.frames < 2**62:  # a stream that was written to a pipe has no length in its header
        sound, held = Libsndfile(path, known, known.frames), known.frames / known.samplerate
        if listed:
            sound.remarks += _cut_remarks(path, listed, len(listed.audio) / held)
            sound.remarks += _unread(listed)
        elif 0 < (share := libsndfile.logged_share(known)) < 1 and held / share - held > 8 / known.samplerate:
            sound.remarks.append(check_cut(path, held, held / share))
    else:
        return None
    if known.channels > 2 and not (listed and listed.form):
        from torchsep.io import ffmpeg

        if len(stored := ffmpeg.stored_speakers(file)) == known.channels:
            sound.speakers, sound.order = in_wav_order(stored)
    return sound


def _by_chunks(
    path: Path, file: BinaryIO, known: soundfile.SoundFile, listed: riff.Chunks, whole: bool
) -> Libsndfile | Headless:
    """Uncompressed audio, whose size is told by the file and not by its header alone. `known` may be just its head."""
    width = known.channels * WIDTHS[known.subtype]
    place, per_second = listed.audio, width * known.samplerate
    remarks, spare = _cut_remarks(path, listed, per_second), listed.size - place.stop
    if listed.rest == "unknown" and spare >= UNLISTED_SECONDS * per_second:
        place = range(place.start, listed.size)
        remarks.append(f"holds {duration(spare / per_second)} more than its header lists, which are read too")
    elif listed.rest != "nothing":
        what = "another sound file" if listed.rest == "file" else f"{spare} bytes that its header does not list"
        remarks.append(f"ends with {what}; only the {duration(len(place) / per_second)} before that are read")
    sound: Libsndfile | Headless = Libsndfile(path, known, known.frames)
    # Some writers pad each sample, which libsndfile allows for.
    misled = len(place) // width != known.frames and (listed.wrapped or listed.stated is None or place != listed.audio)
    if misled or not whole:
        sound = Headless(path, file, place, known, listed.order.upper())
    sound.remarks += remarks
    sound.speakers = listed.speakers(known.channels)
    return sound


def _unread(listed: riff.Chunks) -> list[str]:
    """Of compressed audio, which a decoder reads only as far as the header says."""
    return ["holds more than its header lists, which is not read"] * (listed.wrapped or listed.rest != "nothing")


def _cut_remarks(path: Path, listed: riff.Chunks, per_second: float) -> list[str]:
    if not per_second or (listed.stated or 0) <= len(listed.audio) + 1:
        return []
    return [check_cut(path, len(listed.audio) / per_second, (listed.stated or 0) / per_second)]


def _with_ffmpeg(
    path: Path, file: BinaryIO, stack: ExitStack, track: int | None, inside: tuple[str, range] | None
) -> Sound:
    from torchsep.io import ffmpeg  # PyAV takes a while to load

    return stack.enter_context(ffmpeg.decoding(path, file, track, inside))
