"""Tags as each format stores them."""

import re
import shutil
import struct
from typing import BinaryIO

from torchsep.io.containers.markers import marker_chunks
from torchsep.io.containers.riff import chunk
from torchsep.io.speakers import Speakers, mask_of
from torchsep.io.tags import MOST_BYTES, ORIGIN_BYTES, Tags

ID3_FRAMES = {
    **{"title": "TIT2", "artist": "TPE1", "album": "TALB", "album_artist": "TPE2", "composer": "TCOM"},
    **{"performer": "TPE3", "track": "TRCK", "disc": "TPOS", "genre": "TCON", "copyright": "TCOP", "bpm": "TBPM"},
    **{"publisher": "TPUB", "language": "TLAN", "encoded_by": "TENC", "isrc": "TSRC", "grouping": "TIT1"},
    **{"compilation": "TCMP", "tbpm": "TBPM", "tkey": "TKEY", "tsrc": "TSRC", "text": "TEXT"},
}
INFO = {
    **{"title": b"INAM", "artist": b"IART", "album": b"IPRD", "date": b"ICRD", "genre": b"IGNR", "track": b"IPRT"},
    **{"comment": b"ICMT", "copyright": b"ICOP", "language": b"ILNG", "encoded_by": b"ITCH"},
}
VORBIS_KEYS = {"album_artist": "ALBUMARTIST", "track": "TRACKNUMBER", "disc": "DISCNUMBER"}
VORBIS_KEYS |= {"tbpm": "BPM", "tkey": "KEY", "tsrc": "ISRC"}
FRONT_COVER, BEXT_BYTES = 3, 602
COMMENT_BLOCK, PICTURE_BLOCK, LAST_BLOCK = 4, 6, 0x80


def id3(tags: Tags) -> bytes:
    """ID3v2.3, which every player reads."""

    def wide(*texts: str) -> bytes:
        return b"\0\0".join(b"\xff\xfe" + text.encode("utf-16-le", "replace") for text in texts)

    frames = []
    for key, value in tags.all_text.items():
        if key == "comment" or key.startswith("lyrics"):
            frames.append(("COMM" if key == "comment" else "USLT", b"\1XXX" + wide("", value)))
        elif key == "date" and (date := re.match(r"([0-9]{4})(?:-([0-9]{2})-([0-9]{2}))?", value)):
            frames.append(("TYER", b"\1" + wide(date[1])))
            frames += [("TDAT", b"\1" + wide(date[3] + date[2]))] if date[2] else []
        else:
            frames.append(
                (ID3_FRAMES.get(key, "TXXX"), b"\1" + (wide(value) if key in ID3_FRAMES else wide(key, value)))
            )
    if tags.cover:
        frames.append(("APIC", b"\0" + tags.cover_type.encode() + bytes([0, FRONT_COVER, 0]) + tags.cover))
    body = b"".join(name.encode() + struct.pack(">IH", len(content), 0) + content for name, content in frames)
    return body and b"ID3\3\0\0" + bytes(len(body) >> shift & 127 for shift in (21, 14, 7, 0)) + body


def wave_chunks(tags: Tags) -> tuple[bytes, bytes]:
    """Those before and after the audio. INFO has few keys and no picture, so ID3 repeats it with the rest."""
    head = b""
    if tags.time_reference is not None:
        bext = tags.origin.ljust(ORIGIN_BYTES, b"\0") + struct.pack("<QH", tags.time_reference, 1)
        head += chunk(b"bext", bext.ljust(BEXT_BYTES, b"\0"))
    if info := [chunk(INFO[key], _utf8(value) + b"\0") for key, value in tags.text.items() if key in INFO]:
        head += chunk(b"LIST", b"INFO" + b"".join(info))
    head += tags.ixml and chunk(b"iXML", tags.ixml)
    rest = id3(Tags(tags.text, tags.cover))
    return head, marker_chunks(tags.markers) + (rest and chunk(b"id3 ", rest))


def copy_flac(source: BinaryIO, target: BinaryIO, tags: Tags, speakers: Speakers | None, channels: int) -> None:
    """Copy a FLAC stream, with these tags for its own."""
    blocks, last = [], False
    source.read(4)
    while not last:
        header = source.read(4)
        last = bool(header[0] & LAST_BLOCK)
        blocks.append((header[0] & ~LAST_BLOCK, source.read(int.from_bytes(header[1:]))))
    text = {VORBIS_KEYS.get(key, key.upper()): value for key, value in tags.all_text.items()}
    if channels > 2:  # without it, FLAC takes any four channels for quadraphony, and six for 5.1
        text["WAVEFORMATEXTENSIBLE_CHANNEL_MASK"] = f"0x{mask_of(speakers):04X}"
    comments = [_utf8(f"{re.sub('[^ -<>-}]', '_', key)}={value}") for key, value in text.items()]
    while sum(len(comment) + 4 for comment in comments) > MOST_BYTES:
        comments.remove(max(comments, key=len))
    listed = struct.pack("<I", len(comments)) + b"".join(_sized("<", comment) for comment in comments)
    blocks = [blocks[0], (COMMENT_BLOCK, _sized("<", b"torchsep") + listed)]
    if tags.cover:
        blocks.append((PICTURE_BLOCK, picture_block(tags)))
    target.write(b"fLaC")
    for number, (code, content) in enumerate(blocks, 1):
        target.write(bytes([code | LAST_BLOCK * (number == len(blocks))]) + len(content).to_bytes(3) + content)
    shutil.copyfileobj(source, target)


def picture_block(tags: Tags) -> bytes:
    """The cover as FLAC and Ogg keep it. Its description and dimensions may be left at 0."""
    kind = struct.pack(">I", FRONT_COVER) + _sized(">", tags.cover_type.encode())
    return kind + bytes(20) + _sized(">", tags.cover or b"")


def _sized(order: str, content: bytes) -> bytes:
    return struct.pack(f"{order}I", len(content)) + content


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "replace")
