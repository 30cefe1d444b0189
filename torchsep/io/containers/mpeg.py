"""MPEG audio: a run of frames, each with a header that gives its size, among tags and padding."""

import functools
import re
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from torchsep.io.containers.riff import read_at

# In kbit/s, by whether it is MPEG-1, and by layer.
_LOW = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
BIT_RATES = {
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): _LOW,
    (False, 3): _LOW,
}
# Other bytes pass for one header now and then, but not for so many in a row.
RUN, SEARCH_BYTES = 5, 1 << 16
_SYNC = re.compile(rb"\xff(?=[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xef])")


class MpegFrame(NamedTuple):
    size: int
    samples: int
    rate: int


@dataclass(frozen=True)
class MpegStream:
    place: range  # from the first frame to the end of the last whole one
    rate: int
    held: int  # samples in whole frames
    stated: int | None  # by a Xing, Info or VBRI header, or else with a last frame that was cut off
    plain: bool  # whether it is one stream, just as such a header describes it


def find_stream(file: BinaryIO, within: range) -> MpegStream | None:
    """None unless these bytes start with a frame, after any tags and zeros."""
    start = within.start
    while size := _tag_size(head := read_at(file, range(start, within.stop)[:4096])) or _zeros(head):
        start += size
    if not (first := _frame(head[:3])) or not _starts_run(file, start, within.stop):
        return None
    stated = _stated_frames(head[:64])
    position, stop, held, breaks, cut = start, start, 0, 0, 0
    while position < within.stop:
        file.seek(position)
        if (frame := _frame(file.read(3))) is None:
            position = _next_run(file, position, within.stop)
            breaks += position < within.stop
        elif (position := position + frame.size) <= within.stop:
            stop, held = position, held + frame.samples
        else:
            cut = frame.samples
    if stated is None:
        return MpegStream(range(start, stop), first.rate, held, held + cut if cut else None, False)
    held, stated = held - first.samples, stated * first.samples  # that header fills a frame
    # Some encoders count it.
    stated -= first.samples * (stated == held + first.samples and _stated_bytes(head[:64]) <= stop - start)
    return MpegStream(range(start, stop), first.rate, held, max(stated, held + cut), held == stated and not breaks)


@functools.lru_cache(4096)
def _frame(header: bytes) -> MpegFrame | None:
    if not _SYNC.match(header) or header[2] >> 2 & 3 == 3:
        return None
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    rate = (44_100, 48_000, 32_000)[header[2] >> 2 & 3] // {3: 1, 2: 2, 0: 4}[version]
    samples, slot = (384, 4) if layer == 1 else (576 if layer == 3 and version != 3 else 1152, 1)
    slots = 125 * samples * BIT_RATES[version == 3, layer][(header[2] >> 4) - 1] // rate // slot
    return MpegFrame((slots + (header[2] >> 1 & 1)) * slot, samples, rate)


def _starts_run(file: BinaryIO, position: int, stop: int) -> bool:
    kinds = set[tuple[int, ...]]()
    for count in range(RUN):
        if position >= stop:
            return count > 1
        if (frame := _frame(read_at(file, range(position, position + 3)))) is None:
            return False
        position, kinds = position + frame.size, kinds | {frame[1:]}
    return len(kinds) == 1


def _next_run(file: BinaryIO, position: int, stop: int) -> int:
    while size := _tag_size(read_at(file, range(position, position + 32))):
        position += size
    for start in range(position, stop, SEARCH_BYTES):
        block = read_at(file, range(start, min(stop, start + SEARCH_BYTES + 2)))
        for match in _SYNC.finditer(block):
            if _starts_run(file, start + match.start(), stop):
                return start + match.start()
    return stop


def _tag_size(head: bytes) -> int:
    """Of an ID3v2 tag, or an APE tag with a header."""
    if head.startswith(b"ID3") and len(head) >= 10:
        return 10 + 10 * (head[5] >> 4 & 1) + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
    if head.startswith(b"APETAGEX") and len(head) >= 32:
        return 32 + int.from_bytes(head[12:16], "little") * (head[23] >> 5 & 1)
    return 0


def _zeros(head: bytes) -> int:
    return len(head) - len(head.lstrip(b"\0"))


def _stated_frames(head: bytes) -> int | None:
    if match := re.search(rb"(?:Xing|Info)...(.)(....)", head, re.DOTALL):
        return int.from_bytes(match[2]) if match[1][0] & 1 else None
    return int.from_bytes(head[50:54]) if head[36:40] == b"VBRI" else None


def _stated_bytes(head: bytes) -> float:
    if match := re.search(rb"(?:Xing|Info)...(.)....(....)", head, re.DOTALL):
        return int.from_bytes(match[2]) if match[1][0] & 2 else float("inf")
    return int.from_bytes(head[46:50])
