"""A copy of a file in which one audio track is new. Its picture, its other tracks and its chapters are not decoded."""

import base64
import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from torchsep.io import window
from torchsep.io.containers.tagging import picture_block
from torchsep.io.remix.encoders import Audio, Encoder, encoders_for
from torchsep.io.sound import Samples
from torchsep.io.tags import Tags, still_true
from torchsep.io.window import Window, seconds
from torchsep.runtime.errors import InputError, one_line

# Where FFmpeg writes a format under another name than it reads it by. The MP4 family is told apart by its brands.
MUXERS, BRANDS = {"aac": "adts", "mpeg": "vob"}, {"qt": "mov", "": "mov", "M4A": "ipod", "M4B": "ipod"}
OPTIONS = {"aiff": {"write_id3v2": "1"}, "wav": {"rf64": "auto"}, "adts": {"write_id3v2": "1"}}
SUFFIXES = {"matroska": ".mkv", "adts": ".aac", "ipod": ".m4a", "mpegts": ".ts"}
# These play their tracks from the first sample, whatever the timestamps say.
UNTIMED = {"avi"}
# Ctrl-C waits until so many packets are read.
PACKETS_AT_ONCE = 64
TRIAL_SAMPLES = 8192


@dataclass(frozen=True)
class Remuxing:
    original: Path
    stamp: tuple[int, int]  # its size and time, to tell if it changes
    replaced: int  # the index of a stream
    muxer: str
    encoder: Encoder
    copied: frozenset[int] = frozenset()
    track: int = 1  # which of the new file's audio tracks is the new one
    delay: float = 0  # of the encoder, in seconds
    suffix: str = ""
    remarks: list[str] = field(default_factory=list)

    def write(self, target: Path, blocks: Iterable[Samples], sound: Audio, tags: Tags) -> None:
        try:
            with ExitStack() as stack:
                source, reader = stack.enter_context(_opened(self.original))
                cut = _cut(self.original, source, self.replaced, sound)
                if self.muxer in UNTIMED:
                    blocks = _delayed(blocks, round((cut.start - cut.keyframe - self.delay) * sound.rate), sound)
                at = self.delay if self.muxer in UNTIMED else cut.start - cut.shift
                output = stack.enter_context(self._created(target))
                streams, packets = self._add_streams(source, output, blocks, sound.rate, at, tags, stack)
                output.set_chapters(cut.chapters(source))
                old = cut.packets(_demuxed(source, reader), streams) if streams else ()
                for packet in heapq.merge(old, packets, key=_due):
                    output.mux(packet)
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            raise InputError(
                f"its tracks cannot be copied into a remix ({one_line(error)}); convert it to MKV"
            ) from None
        if _stamp(self.original) != self.stamp:
            raise InputError(f"{self.original} changed while it was read; run again once it is complete")

    def tried(self, source: InputContainer, sound: Audio, scratch: Path) -> "Remuxing | None":
        """With the encoder's delay, if FFmpeg writes a moment of silence in this way."""
        silence = [np.zeros((sound.channels, TRIAL_SAMPLES))]
        with suppress(av.FFmpegError, ValueError), ExitStack() as stack:
            stack.callback(scratch.unlink, missing_ok=True)
            output = stack.enter_context(self._created(scratch))
            _, packets = self._add_streams(source, output, silence, sound.rate, 0, Tags(), stack)
            output.start_encoding()
            delay = -_due(first := next(packets))
            output.mux([first, *packets])
            return replace(self, delay=delay)
        return None

    def _created(self, path: Path) -> OutputContainer:
        long_packets = {"mpegts_m2ts_mode": "1"} if self.suffix.lower() in (".mts", ".m2ts") else {}
        return av.open(window.url(path), "w", self.muxer, container_options=OPTIONS.get(self.muxer, long_packets))

    def _add_streams(
        self,
        source: InputContainer,
        output: OutputContainer,
        blocks: Iterable[Samples],
        rate: int,
        start: float,
        tags: Tags,
        stack: ExitStack,
    ) -> tuple[dict[int, Stream], Iterator[av.Packet]]:
        """In the original's order. Returns the copies by the original's indices, and the new track's packets."""
        output.metadata.update(still_true(source.metadata))
        copies = {}
        for old in source.streams:
            if old.index == self.replaced:
                new, packets = self.encoder.encode(output, blocks, rate, start, stack)
                if self.muxer == "ogg" and tags.cover:
                    new.metadata["METADATA_BLOCK_PICTURE"] = base64.b64encode(picture_block(tags)).decode()
            elif old.index in self.copied:
                new = copies[old.index] = output.add_stream_from_template(old, opaque=True)
                if old in window.pictures(source) and self.muxer in ("mov", "mp4", "avi"):
                    new.codec_context.codec_tag = old.codec_context.codec_tag  # players go by it
            else:
                continue
            new.metadata.update(still_true(old.metadata))
            new.disposition = old.disposition.value  # type: ignore[assignment]
        if self.muxer == "matroska" and tags.cover:
            output.add_attachment(f"cover.{tags.cover_type.partition('/')[2]}", tags.cover_type, tags.cover)
        return copies, packets


def plan_remuxing(original: Path, track: int, sound: Audio, scratch: Path) -> Remuxing | None:
    """In its own container if FFmpeg can write that, or else, for a video, in Matroska."""
    with suppress(av.FFmpegError), _opened(original) as (source, reader):
        stream, pictures = source.streams.audio[track - 1], window.pictures(source)
        own = _muxer(source, reader)
        for muxer in [own, "matroska"] if pictures else [own]:
            suffix = (original.suffix if muxer == own else "") or SUFFIXES.get(muxer, f".{muxer}")
            plans = (
                Remuxing(original, _stamp(original), stream.index, muxer, encoder, _indices(pictures), suffix=suffix)
                for encoder in encoders_for(stream, sound)
            )
            if plan := next(filter(None, (plan.tried(source, sound, scratch) for plan in plans)), None):
                plan = _with_other_streams(plan, source, sound, scratch)
                moved = ["is Matroska, since the input's container cannot hold it"] * (muxer != own)
                return replace(plan, remarks=moved + plan.remarks)
    return None


def _with_other_streams(plan: Remuxing, source: InputContainer, sound: Audio, scratch: Path) -> Remuxing:
    """Each that the container takes."""
    lost = []
    for stream in source.streams:
        if stream.index in {plan.replaced, *plan.copied} or _is_written_anew(stream, source, plan.muxer):
            continue
        if wider := replace(plan, copied=plan.copied | {stream.index}).tried(source, sound, scratch):
            plan = wider
        else:
            lost.append(f"lacks the {stream.type} track {stream.index + 1}, which FFmpeg cannot copy")
    had = source.streams[plan.replaced].codec_context.codec.canonical_name
    has = "vorbis" if plan.encoder.codec == "vorbis" else av.Codec(plan.encoder.codec, "w").canonical_name
    other = [f"has its sound in {has}, since FFmpeg cannot write it in {had}"] * (has != had)
    track = 1 + sum(audio.index in plan.copied and audio.index < plan.replaced for audio in source.streams.audio)
    return replace(plan, track=track, remarks=other + lost)


def _is_written_anew(stream: Stream, source: InputContainer, muxer: str) -> bool:
    """FFmpeg shows covers, and an MP4's chapters and timecode, as tracks. These muxers make them from the tags."""
    if window.is_cover(stream):
        return muxer in ("ogg", "matroska")
    chapters = bool(source.chapters()) and stream.name == "bin_data"
    return stream.type == "data" and "mov" in source.format.name and (chapters or "timecode" in stream.metadata)


def _muxer(source: InputContainer, reader: Window) -> str:
    kind = source.format.name.split(",")[0]
    if kind == "mov":
        brand = source.metadata.get("major_brand", "").strip()
        return "3gp" if brand.startswith("3g") else BRANDS.get(brand, "mp4")
    reader.file.seek(0)
    return "webm" if kind == "matroska" and b"webm" in reader.file.read(64) else MUXERS.get(kind, kind)


@dataclass(frozen=True)
class Section:
    """The seconds of the original's clock that the new file holds."""

    start: float  # of the new sound
    keyframe: float  # a picture can be copied only from one of these
    shift: float = 0  # the second that becomes 0
    end: float = math.inf

    def packets(self, packets: Iterable[av.Packet], streams: dict[int, Stream]) -> Iterator[av.Packet]:
        """Those in the stretch, on the new clock and in the new streams."""
        for packet in packets:
            if (stream := packet.stream).index not in streams or not packet.size:
                continue
            if self.end < math.inf and not window.is_cover(stream):
                shown = seconds(stream, packet.dts if packet.pts is None else packet.pts)
                if shown < (self.keyframe if stream.type == "video" else self.start) or _due(packet) >= self.end:
                    continue
                ticks = round(self.shift / seconds(stream, 1))
                packet.pts, packet.dts = (None if time is None else time - ticks for time in (packet.pts, packet.dts))
            packet.stream = streams[stream.index]
            yield packet

    def chapters(self, source: InputContainer) -> list["av.container.core.Chapter"]:
        kept = []
        for chapter in source.chapters():
            tick = float(chapter["time_base"] or 1)
            first, last = max(chapter["start"] * tick, self.shift), min(chapter["end"] * tick, self.end)
            if first < last or self.end == math.inf:
                chapter["start"], chapter["end"] = (round((time - self.shift) / tick) for time in (first, last))
                chapter["metadata"] = still_true(chapter["metadata"])
                kept.append(chapter)
        return kept


def _cut(original: Path, source: InputContainer, replaced: int, sound: Audio) -> Section:
    stream = source.streams[replaced]
    if (origin := window.origin(source)) is None:
        origin = max(seconds(stream, stream.start_time), 0) if len(source.streams.audio) > 1 else 0
    if sound.start is None:
        return Section(origin, origin)
    start, keyframes = origin + sound.start, []
    with _opened(original) as (again, reader):
        if pictures := window.pictures(again):
            frames = (packet for packet in _demuxed(again, reader) if packet.stream is pictures[0])
            for packet in itertools.takewhile(lambda packet: _due(packet) <= start, frames):
                shown = seconds(packet.stream, packet.dts if packet.pts is None else packet.pts)
                keyframes += [shown] * (packet.is_keyframe and shown <= start)
    return Section(start, max(keyframes, default=start), start, start + sound.samples / sound.rate)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[InputContainer, Window]]:
    with path.open("rb") as file, (reader := Window(file)).open() as container:
        yield container, reader


def _demuxed(source: InputContainer, reader: Window) -> Iterator[av.Packet]:
    packets = source.demux()
    while True:
        with reader.guarded():
            some = list(itertools.islice(packets, PACKETS_AT_ONCE))
        if not some:
            return
        yield from some


def _delayed(blocks: Iterable[Samples], samples: int, sound: Audio) -> Iterator[Samples]:
    """After so much silence, or if that is negative, without so much of the start."""
    yield np.zeros((sound.channels, max(samples, 0)))
    for block in blocks:
        yield block[:, max(-samples, 0) :]
        samples = min(samples + block.shape[-1], 0)


def _due(packet: av.Packet) -> float:
    """The second at which it is decoded."""
    return float(((packet.pts if packet.dts is None else packet.dts) or 0) * (packet.time_base or 0))


def _indices(streams: Iterable[Stream]) -> frozenset[int]:
    return frozenset(stream.index for stream in streams)


def _stamp(path: Path) -> tuple[int, int]:
    facts = path.stat()
    return facts.st_size, facts.st_mtime_ns
