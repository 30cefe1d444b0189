"""What a sound file says of its own length. Decoders read a file that was cut off without a word."""

import os
import re
from pathlib import Path
from typing import BinaryIO

from torchsep.runtime.errors import InputError

# libsndfile logs a chunk that is larger than the rest of the file.
_OVERRUN = re.compile(r"^ *(?:data|SSND|riff|Riff size|Data Size) *: (\d+) \(should be (\d+)\)", re.MULTILINE)
# Programs that write to a pipe put one of these in place of a size.
_UNKNOWN_SIZES = (range(0x7F000000, 0x7F000010), range(0x7FFF0000, 0x80000100), range(0xFFFF0000, 0x100000000))
PADDING_BYTES = 16
OGG_HEADER_BYTES, OGG_PAGE_BYTES, OGG_LAST_PAGE = 27, 65_307, 4
REMEDY = "copy or download it again, or export what is left from an audio editor"


def truncated(path: Path, share: float | None = None) -> InputError:
    cause = (
        "its end is missing" if share is None else f"it holds {int(100 * share)}% of the audio that its header lists"
    )
    return InputError(f"{path} is truncated: {cause}; {REMEDY}")


def damaged(path: Path, seconds: float) -> InputError:
    return InputError(f"{path} is truncated or damaged: decoding fails after {seconds:.1f} s; {REMEDY}")


def check_chunk_sizes(path: Path, log: str) -> None:
    for stated, present in ((int(match[1]), int(match[2])) for match in _OVERRUN.finditer(log)):
        if stated > present + PADDING_BYTES and not any(stated in sizes for sizes in _UNKNOWN_SIZES):
            raise truncated(path, present / stated)


def first_mp3_frame(file: BinaryIO) -> bytes | None:
    """The start of the audio after any ID3 tags, if it is MPEG audio."""
    file.seek(position := 0)
    while (head := file.read(4096)).startswith(b"ID3") and len(head) > 10:
        position += 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))
        file.seek(position)
    head = head.lstrip(b"\0") if position else head
    # The layer's two bits are zero in AAC, whose frames start alike.
    return head[:64] if len(head) > 4 and head[0] == 0xFF and head[1] & 0xE0 == 0xE0 and head[1] & 6 else None


def states_length(mp3_frame: bytes) -> bool:
    return any(tag in mp3_frame for tag in (b"Xing", b"Info", b"VBRI"))


def is_chained_ogg(path: Path) -> bool:
    """Whether several streams follow each other. It raises for a file whose last stream does not end."""
    with path.open("rb") as file:
        first = file.read(OGG_HEADER_BYTES)
        file.seek(max(0, file.seek(0, os.SEEK_END) - 2 * OGG_PAGE_BYTES))
        tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) > OGG_HEADER_BYTES and page[5] & OGG_LAST_PAGE:
        body = OGG_HEADER_BYTES + page[26]
        if len(page) >= body + sum(page[OGG_HEADER_BYTES:body]):
            return page[14:18] != first[14:18]  # the streams' serial numbers
    raise truncated(path)


def check_track(path: Path, track: int | None, tracks: int) -> None:
    if track is not None and tracks and not 1 <= track <= tracks:
        raise InputError(f"{path} has {tracks} audio track{'s' * (tracks > 1)}, so there is no track {track}")
