"""What a file says beside its sound, and its stems keep: tags, cover art, markers and the place on a timeline."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

from torchsep.io.containers import riff
from torchsep.io.containers.markers import Marker, ixml_later, ixml_without_tracks, markers_within, read_markers
from torchsep.io.text import decode

# These describe the input's own bytes or loudness, so they would be false of a stem.
_OF_THE_FILE = re.compile(
    r"(major|minor|compatible)_\w+|encoder.*|encoding.*|software|handler_name|vendor_id|duration|tlen|tsiz|length"
    r"|bps(-\w+)?|number_of_.*|_statistics.*|itun(smpb|norm|pgap)|gapless.*|replaygain.*|r128_.*|mp3gain.*|md5"
    r"|waveformatextensible.*|id3v2_priv.*|acoustid.*|umid|coding_history|metadata_block_picture|coverart.*|cuesheet"
    r"|chapter\d.*|wmfsdk.*|isvbr|deviceconformancetemplate"
)
_AUDIO_CHUNKS = {b"fmt ", b"data", b"fact", b"PEAK", b"ds64", b"JUNK", b"PAD ", b"COMM", b"SSND", b"FVER"}
_OWN_CHUNKS = {b"bext", b"cue ", b"adtl", b"iXML"}
# In a Broadcast WAV's bext chunk: a description, who made it and when, and then the time reference (EBU Tech 3285).
ORIGIN_BYTES = 338
PICTURE_TYPES = {b"\xff\xd8\xff": "image/jpeg", b"\x89PNG": "image/png", b"GIF8": "image/gif", b"BM": "image/bmp"}
# FLAC keeps a picture, and all text, in blocks of under 16 MB.
MOST_BYTES = 2**24 - 2**10


@dataclass(frozen=True)
class Tags:
    text: dict[str, str] = field(default_factory=dict)  # under FFmpeg's names, in lower case
    cover: bytes | None = None
    time_reference: int | None = None  # of the first sample, in samples since midnight
    origin: bytes = b""  # what a bext chunk has before that
    markers: tuple[Marker, ...] = ()
    ixml: bytes = b""

    @property
    def cover_type(self) -> str:
        return next((kind for mark, kind in PICTURE_TYPES.items() if (self.cover or b"").startswith(mark)), "image/")

    @property
    def all_text(self) -> dict[str, str]:
        """For formats that have no other place for the time reference."""
        return self.text | ({} if self.time_reference is None else {"time_reference": str(self.time_reference)})

    def within(self, part: range) -> "Tags":
        """Of these samples."""
        tags, first = replace(self, markers=markers_within(self.markers, part)), part.start
        if not first:
            return tags
        return replace(tags, time_reference=(self.time_reference or 0) + first, ixml=ixml_later(self.ixml, first))

    def for_other_channels(self) -> "Tags":
        return replace(self, ixml=ixml_without_tracks(self.ixml))

    def resampled(self, ratio: float) -> "Tags":
        return replace(self, time_reference=self.time_reference and round(self.time_reference * ratio))


def read_tags(path: Path, track: int = 1) -> Tags:
    """Of a file that opens as audio. What cannot be read is left out."""
    with suppress(OSError), path.open("rb") as file:
        listed = riff.read_chunks(file)
        bare = listed and listed.places.keys() <= _AUDIO_CHUNKS | _OWN_CHUNKS
        text, cover = ({}, None) if bare else _with_ffmpeg(file, track)
        given = text.pop("time_reference", "")
        time, origin = int(given) if re.fullmatch(r"[0-9]{1,18}", given) else None, b""
        if listed and len(place := listed.places.get(b"bext", range(0))) >= ORIGIN_BYTES + 8:
            origin = riff.read_at(file, place[:ORIGIN_BYTES])
            time = int.from_bytes(riff.read_at(file, place[ORIGIN_BYTES:][:8]), "little") % 2**63
        places = listed.places if listed and listed.order == "little" else {}
        cue, names, ixml = (
            riff.read_at(file, place) if len(place := places.get(name, range(0))) < MOST_BYTES else b""
            for name in (b"cue ", b"adtl", b"iXML")
        )
        return Tags(text, cover, time, origin, read_markers(cue, names[4:]), ixml)
    return Tags()


def still_true(tags: Mapping[str, str]) -> dict[str, str]:
    """Those of FFmpeg's tags that also hold for other sound."""
    return {
        _legible(key): _legible(value)
        for key, value in tags.items()
        if value and not _OF_THE_FILE.fullmatch(key.lower()) and len(value) < MOST_BYTES // 64
    }


def _with_ffmpeg(file: BinaryIO, track: int) -> tuple[dict[str, str], bytes | None]:
    import av

    from torchsep.io import window

    text, cover = {}, None
    with suppress(av.FFmpegError, IndexError), window.inspecting(file) as container:
        # Ogg keeps its tags with the stream.
        of_track = container.streams.audio[track - 1].metadata if container.format.name == "ogg" else {}
        text = {key.lower(): value for key, value in still_true(of_track | container.metadata).items()}
        if pictures := [video for video in container.streams.video if window.is_cover(video)]:
            front = [picture for picture in pictures if picture.metadata.get("comment") == "Cover (front)"]
            packet = next(container.demux((front or pictures)[0]))
            cover = bytes(packet) if 0 < packet.size < MOST_BYTES else None
    return text, cover


def _legible(text: str) -> str:
    return decode(text.encode(errors="surrogateescape"))
