"""Ogg: pages, of which a stream's last has a mark and says how long the stream is."""

import os
import re
from dataclasses import dataclass
from typing import BinaryIO

from torchsep.io.containers import opus
from torchsep.io.containers.riff import read_at

HEADER_BYTES, PAGE_BYTES, LAST_PAGE, OPUS_RATE = 27, 65_307, 4, 48_000


@dataclass(frozen=True)
class OggEnd:
    stop: int  # the byte after its last page
    marked: bool  # whether the file's last page is the last of a stream
    whole: bool  # whether all of that page is there
    missing_share: float  # of the file's bytes, as far as that page tells
    missing_seconds: float  # in that page, if it is not whole
    plain: bool  # whether it is one whole stream of Vorbis or Opus, and nothing else


def read_end(file: BinaryIO) -> OggEnd | None:
    size, head = file.seek(0, os.SEEK_END), read_at(file, range(512))
    if not head.startswith(b"OggS\0") or len(head) <= HEADER_BYTES:
        return None
    packet, rate = head[HEADER_BYTES + head[26] :], 0
    if packet.startswith((b"OpusHead", b"\1vorbis")):
        rate = OPUS_RATE if packet.startswith(b"Opus") else int.from_bytes(packet[12:16], "little")
    second = HEADER_BYTES + head[26] + sum(head[HEADER_BYTES : HEADER_BYTES + head[26]])
    for stop in range(size, 0, -PAGE_BYTES):  # a tag of any size may follow the last page
        start = max(0, stop - 3 * PAGE_BYTES)
        tail = read_at(file, range(start, min(size, stop + PAGE_BYTES)))
        if pages := [match.start() for match in re.finditer(b"OggS\0", tail) if start + match.start() < stop]:
            break
    last, before = tail[pages[-1] :], tail[pages[max(0, len(pages) - 2)] :]
    if len(last) < HEADER_BYTES:
        return OggEnd(size, False, False, 0, 0, False)
    body = HEADER_BYTES + last[26]
    spare = size - start - pages[-1] - body - sum(last[HEADER_BYTES:body])
    missing = max(0, -spare)
    samples = int.from_bytes(last[6:14], "little") - int.from_bytes(before[6:14], "little")
    serial = head[14:18]
    plain = bool(rate) and not spare and serial == last[14:18] == read_at(file, range(second + 14, second + 18))
    seconds = max(samples, 0) / rate if missing and rate else 0
    return OggEnd(
        size - max(spare, 0), bool(last[5] & LAST_PAGE), not missing, missing / (size + missing), seconds, plain
    )


def has_slipped_pages(file: BinaryIO) -> bool:
    """Whether it is Opus with all its pages, whose positions do not count the samples that they hold.

    FFmpeg writes such a file from a container with a coarser clock. libsndfile takes it for damaged.
    """
    file.seek(0)
    pages, packets, samples, offsets, opening, starts = 0, 0, 0, set[int](), b"", True
    while len(header := file.read(HEADER_BYTES)) == HEADER_BYTES:
        sizes = file.read(header[26])
        body, at = file.read(sum(sizes)), 0
        if int.from_bytes(header[18:22], "little") != pages or not (pages or body.startswith(b"OpusHead")):
            return False
        for size in sizes:
            opening = body[at : at + min(size, 2)] if starts else opening
            at, starts = at + size, size < 255
            packets += starts
            if starts and packets > 2:  # the first two are headers
                samples += opus.samples_in(opening)
        pages, position = pages + 1, int.from_bytes(header[6:14], "little", signed=True)
        if samples and position >= 0:
            # The last page may count fewer, which cuts off the padding.
            is_trimmed = header[5] & LAST_PAGE and position - samples < min(offsets, default=0)
            offsets |= set() if is_trimmed else {position - samples}
    return len(offsets) > 1 or min(offsets, default=0) < 0
