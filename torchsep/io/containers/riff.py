"""WAV, RF64 and AIFF, which are lists of chunks: where the audio really lies, and the head of a new WAV."""

import os
import re
import struct
from dataclasses import dataclass
from typing import BinaryIO, Literal

from torchsep.io.speakers import Speakers, mask_of, of_mask

WRAP, MOST_CHUNKS = 2**32, 1000
PCM, FLOAT, MPEG_CODECS, EXTENSIBLE = 1, 3, (0x50, 0x55), 0xFFFE
GUID_TAIL = bytes.fromhex("000000001000800000aa00389b71")
# Programs that write to a pipe put one of these in place of a size.
UNKNOWN_SIZES = (range(1), range(0x7F000000, 0x7F000010), range(0x7FFF0000, 0x80000100), range(0xFFFF0000, WRAP))
PADDING_BYTES = 16
# What taggers append without a chunk around it.
_APPENDED = (b"ID3", b"TAG", b"APETAGEX", b"LYRICSBEGIN", b"\xff\xd8\xff", b"\x89PNG")
Order = Literal["little", "big"]
Rest = Literal["nothing", "file", "unknown"]


@dataclass(frozen=True)
class Chunks:
    """All places and sizes are in bytes."""

    places: dict[bytes, range]  # of each kind's first chunk
    audio: range  # as far as the header accounts for it and the file holds it
    stated: int | None  # the audio's size by the header, with any wrap undone
    wrapped: bool
    rest: Rest  # what follows the audio, chunks and tags aside
    size: int  # of the file
    order: Order
    form: bytes  # the start of a WAV's format chunk

    @property
    def codec(self) -> int:
        return int.from_bytes(self.form[:2], self.order)

    def speakers(self, channels: int) -> Speakers | None:
        named = self.codec == EXTENSIBLE and self.form[26:40] == GUID_TAIL  # Ambisonics has another
        return of_mask(int.from_bytes(self.form[20:24], self.order), channels) if named else None


def read_chunks(file: BinaryIO) -> Chunks | None:
    """None if it is no such file, or has no audio."""
    size, head = file.seek(0, os.SEEK_END), read_at(file, range(12))
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64", b"FORM") or head[8:] not in (b"WAVE", b"AIFF", b"AIFC"):
        return None
    order: Order = "big" if head[:4] in (b"RIFX", b"FORM") else "little"
    places, position = dict[bytes, range](), 12
    audio: tuple[range, int | None, bool, Rest] | None = None
    for _ in range(MOST_CHUNKS):
        if len(header := read_at(file, range(position, position + 8))) < 8:
            break
        name, start, length = header[:4], position + 8, int.from_bytes(header[4:], order)
        if name in (b"data", b"SSND") and audio is None:
            large = b"ds64" in places and length == WRAP - 1
            length = int.from_bytes(read_at(file, places[b"ds64"][8:16]), order) if large else length
            stated, rest = _true_size(file, start, length, size, order)
            stop = size if stated is None else min(size, start + stated)
            lead = 8 + int.from_bytes(read_at(file, range(start, start + 4)), order) if name == b"SSND" else 0
            wrapped = stated is not None and stated != length
            audio = range(start + lead, stop), stated and stated - lead, wrapped, rest
            length = stop - start
        if name == b"LIST" and read_at(file, range(start, start + 4)) == b"adtl":
            name = b"adtl"
        places.setdefault(name, range(start, min(start + length, size)))
        position = start + length + length % 2
    return audio and Chunks(places, *audio, size, order, read_at(file, places.get(b"fmt ", range(0))[:40]))


def read_at(file: BinaryIO, place: range) -> bytes:
    file.seek(place.start)
    return file.read(len(place))


def _true_size(file: BinaryIO, start: int, length: int, size: int, order: Order) -> tuple[int | None, Rest]:
    """A size is kept in 32 bits, so past 4 GB it starts again from 0."""
    unknown = any(length in sizes for sizes in UNKNOWN_SIZES)
    if start + length > size:
        return None if unknown else min(length, 2**62), "nothing"
    longest = length + (size - start - length) // WRAP * WRAP
    rest = _rest(file, start + longest, size, order)
    # A stream's first samples may be silent, which would pass for padding.
    if unknown and (rest == "unknown" or (not longest and not any(read_at(file, range(start, start + 4))))):
        return None, "nothing"
    return longest, rest


def _rest(file: BinaryIO, stop: int, size: int, order: Order) -> Rest:
    if size - stop <= PADDING_BYTES:
        return "nothing"
    following = read_at(file, range(stop, min(size, stop + 2**20)))
    for skipped in {0, stop % 2}:  # not every writer pads a chunk to an even size
        head = following[skipped : skipped + 8]
        if head.startswith((b"RIFF", b"FORM")):
            return "file"
        fits = int.from_bytes(head[4:], order) <= size - stop + 2**16
        if head.startswith(_APPENDED) or (re.fullmatch(rb"[\w ]{4}", head[:4]) and fits):
            return "nothing"
    return "nothing" if stop + len(following) == size and not any(following) else "unknown"


def chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def format_chunk(rate: int, channels: int, bits: int, integers: bool, speakers: Speakers | None) -> bytes:
    codec, frame = PCM if integers else FLOAT, channels * bits // 8
    common = struct.pack("<HIIHH", channels, rate, rate * frame, frame, bits)
    if not speakers:
        return chunk(b"fmt ", struct.pack("<H", codec) + common + bytes(0 if integers else 2))
    extension = struct.pack("<HHIH", 22, bits, mask_of(speakers), codec) + GUID_TAIL
    return chunk(b"fmt ", struct.pack("<H", EXTENSIBLE) + common + extension)


def wave_head(chunks: bytes, samples: int, audio_bytes: int, tail_bytes: int, large: bool) -> bytes:
    """All that comes before the audio. A `large` file is RF64, which keeps its sizes in a chunk of their own."""
    total = 4 + len(chunks) + 8 + audio_bytes + audio_bytes % 2 + tail_bytes
    if not large:
        return b"RIFF" + struct.pack("<I", total) + b"WAVE" + chunks + b"data" + struct.pack("<I", audio_bytes)
    sizes = chunk(b"ds64", struct.pack("<QQQI", total + 36, audio_bytes, samples, 0))
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"
