"""A WAV's cue markers and its iXML, which both refer to its samples."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from torchsep.io.containers.riff import WRAP, chunk

# A cue point has an id, its place in a playlist, three fields that name the data chunk, and its sample.
POINT = struct.Struct("<II4sIII")
# iXML keeps a count of samples in two elements of 32 bits each.
_COUNTS = (
    (b"BWF_TIME_REFERENCE_LOW", b"BWF_TIME_REFERENCE_HIGH"),
    (b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO", b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI"),
)


class Marker(NamedTuple):
    key: int
    sample: int
    length: int | None = None  # of a region
    region: bytes = b""  # what else its ltxt chunk holds
    texts: tuple[tuple[bytes, bytes], ...] = ()  # its labl and note chunks, by name and without the key


def read_markers(cue: bytes, associated: bytes) -> tuple[Marker, ...]:
    """From the content of the cue chunk, and that of the adtl list, which holds the names."""
    count = min(int.from_bytes(cue[:4], "little"), (len(cue) - 4) // POINT.size)
    points = POINT.iter_unpack(cue[4 : 4 + max(count, 0) * POINT.size])
    markers = {key: Marker(key, sample) for key, *_, sample in points}
    for name, content in _chunks(associated):
        if marker := markers.get(int.from_bytes(content[:4], "little")):
            if name == b"ltxt":
                marker = marker._replace(length=int.from_bytes(content[4:8], "little"), region=content[8:])
            elif name in (b"labl", b"note"):
                marker = marker._replace(texts=tuple((dict(marker.texts) | {name: content[4:]}).items()))
            markers[marker.key] = marker
    return tuple(markers.values())


def markers_within(markers: tuple[Marker, ...], part: range) -> tuple[Marker, ...]:
    """Those in these samples, counted from the first. A region is cut to them."""
    kept = []
    for marker in markers:
        first, last = max(marker.sample, part.start), min(marker.sample + (marker.length or 0), part.stop)
        if first < last or (first == last and not marker.length):
            kept.append(marker._replace(sample=first - part.start, length=marker.length and last - first))
    return tuple(kept)


def marker_chunks(markers: tuple[Marker, ...]) -> bytes:
    points, texts = [], []
    for key, sample, length, region, named in markers:
        points.append(POINT.pack(key, sample, b"data", 0, 0, sample))
        texts += [chunk(name, struct.pack("<I", key) + text) for name, text in named]
        texts += [] if length is None else [chunk(b"ltxt", struct.pack("<II", key, length) + region)]
    cue = chunk(b"cue ", struct.pack("<I", len(points)) + b"".join(points)) if points else b""
    return cue + (chunk(b"LIST", b"adtl" + b"".join(texts)) if texts else b"")


def ixml_later(ixml: bytes, samples: int) -> bytes:
    """For a part that starts so many samples in. The sync points would be wrong there, and are left out."""
    for names in _COUNTS:
        elements = [re.compile(rb"(?<=<%s>)\s*(\d{1,10})\s*(?=<)" % name) for name in names]
        if low := elements[0].search(ixml):
            high = elements[1].search(ixml)
            moved = int(low[1]) + WRAP * int(high[1] if high else 0) + samples
            for element, value in zip(elements, (moved % WRAP, moved // WRAP), strict=True):
                ixml = element.sub(b"%d" % value, ixml)
    return _without(b"SYNC_POINT_LIST", ixml)


def ixml_without_tracks(ixml: bytes) -> bytes:
    """For a file whose channels are not the original's."""
    return _without(b"TRACK_LIST", ixml)


def _without(element: bytes, ixml: bytes) -> bytes:
    before, _, rest = ixml.partition(b"<%s>" % element)
    _, closed, after = rest.partition(b"</%s>" % element)
    return before + after if closed else ixml


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 0
    while position + 12 <= len(content):
        size = int.from_bytes(content[position + 4 : position + 8], "little")
        yield content[position : position + 4], content[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
