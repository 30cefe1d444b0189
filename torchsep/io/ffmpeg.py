"""FFmpeg, through PyAV: M4A, the audio of a video, and whatever else libsndfile leaves or gets wrong."""

import itertools
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer

from torchsep.io.containers import matroska, opus
from torchsep.io.sound import Samples, Sound, check_cut, check_track, damaged, is_slight, lacks, reading
from torchsep.io.speakers import in_wav_order
from torchsep.io.timeline import MOST_SILENT_HOURS, Stamped, Timeline, mostly_gaps
from torchsep.io.window import Inside, Window, inspecting, origin, seconds
from torchsep.runtime.errors import InputError

# These containers store their duration, to within the slack. For others FFmpeg guesses it from the bit rate.
TIMED = {"mov": 0.25, "matroska": 0.25, "avi": 0.25, **dict.fromkeys(("aiff", "caf", "flac", "wv", "ape"), 0.001)}
# These store the time of each packet, with the longest gap that is not a jump of the clock.
STAMPED = {"mov": 3600, "matroska": 3600, "flv": 3600, "asf": 3600, "avi": 3600, "mpegts": 10, "mpeg": 10}
# An edit list has a coarser clock than the samples' table.
EDIT_SECONDS = 0.002
# No codec keeps even silence in fewer.
LEAST_BYTES_PER_SECOND = 16


class Decoded(Sound):
    """An audio stream, at the rate and in the channels that it starts with."""

    def __init__(self, path: Path, window: Window, container: InputContainer, stream: AudioStream, cut: bool) -> None:
        super().__init__(path)
        self.window, self.container, self.stream, self.cut = window, container, stream, cut
        self.kind = container.format.name.split(",")[0]
        self.rate, self.channels, self.decoded = (
            stream.codec_context.sample_rate,
            len(stream.codec_context.layout.channels),
            0,
        )
        self.lossy = not stream.codec_context.codec.lossless
        # FFmpeg counts Opus's delay at the rate that Matroska states, so under 48 kHz it skips too little of it.
        is_opus = self.kind == "matroska" and stream.codec_context.codec.canonical_name == "opus"
        self.priming, self.fed = opus.pre_skip(stream.codec_context.extradata or b"") * is_opus, 0
        self.tracks = len(container.streams.audio)
        self.track = [audio.index for audio in container.streams.audio].index(stream.index) + 1
        stated = (container.duration or 0) / av.time_base
        if self.kind in STAMPED and stated > max(3600 * MOST_SILENT_HOURS, len(window.place) / LEAST_BYTES_PER_SECOND):
            raise mostly_gaps(path)
        self.blocks = self._blocks()
        # Only a decoded frame tells the true rate of HE-AAC.
        with window.guarded():
            self.ahead = next(self.blocks, np.zeros((self.channels, 0), np.float32))

    def read(self, samples: int) -> Samples:
        blocks, count = [self.ahead], self.ahead.shape[-1]
        with reading(self.path), self.window.guarded():
            while count < samples and (block := next(self.blocks, None)) is not None:
                blocks.append(block)
                count += block.shape[-1]
        joined = np.concatenate(blocks, -1) if len(blocks) > 1 else self.ahead
        self.ahead = joined[:, samples:]
        return joined[:, :samples]

    def _blocks(self) -> Generator[Samples, None, None]:
        stamped = self._stamped()
        stamped = itertools.chain(list(itertools.islice(stamped, 1)), stamped)
        if self.kind not in STAMPED:
            yield from (block for _, block in stamped)
            return
        timeline = Timeline(self.path, self.rate, origin(self.container), STAMPED[self.kind])
        yield from timeline.placed(stamped)
        self.remarks += timeline.remarks()

    def _stamped(self) -> Iterator[Stamped]:
        """Blocks in WAV's order of channels, up to the length that the file states."""
        resampler, form, layout, order, most = None, None, None, [0], None
        for frame, kept in self._frames():
            if layout is None:
                self.rate, layout, self.channels = frame.sample_rate, frame.layout, len(frame.layout.channels)
                self.speakers, order = in_wav_order([channel.name for channel in layout.channels])
                most = _itunes_length(self.container)
                unskipped = max(self.priming - (self.fed - frame.samples), 0) if self.priming else 0
            time, frames = _time(frame), list[av.AudioFrame]()
            if resampler is None or form != (frame.format.name, frame.layout.name, frame.sample_rate):
                frames += resampler.resample(None) if resampler else []
                form = frame.format.name, frame.layout.name, frame.sample_rate
                resampler = av.AudioResampler("flt", layout, self.rate, threads=1)
            frame.pts = None
            if frames := frames + resampler.resample(frame):
                block = np.concatenate([frame.to_ndarray()[0] for frame in frames], dtype=np.float32)
                block = block.reshape(-1, self.channels).T[order]
                block, unskipped = block[:, unskipped:], max(unskipped - block.shape[-1], 0)
                block = block[:, : None if kept is None else max(0, round(kept * self.rate))]
                block = block[:, : None if most is None else max(0, most - self.decoded)]
                self.decoded += block.shape[-1]
                yield time, block

    def _frames(self) -> Iterator[tuple[av.AudioFrame, float | None]]:
        """Each with the seconds of it that are not padding, where that is known."""
        stream, failed, packets = self.stream, False, 0
        start = (self.container.start_time or 0) / av.time_base
        end, stated, slack = start, (self.container.duration or 0) / av.time_base, TIMED.get(self.kind)
        # An MP4 lists the length of each track.
        is_timed = self.kind == "mov" and bool(stream.duration and stream.frames)
        if is_timed:
            end = start = seconds(stream, stream.start_time)
            stated = seconds(stream, stream.duration)
        elif self.kind == "matroska":
            start = min(start, 0)
        elif self.kind == "caf" and stream.codec_context.name.startswith("pcm"):
            stated = stream.frames / stream.codec_context.sample_rate
        try:
            for packet in self.container.demux(stream) if is_timed or not slack else self.container.demux():
                stop = None if packet.pts is None else seconds(packet.stream, packet.pts + (packet.duration or 0))
                if packet.stream is stream:
                    packets += bool(packet.size)
                    self.fed += opus.samples_in(bytes(packet)) if self.priming and not self.decoded else 0
                    try:
                        frames = stream.decode(packet)
                    except av.InvalidDataError:
                        if self.kind != "mp3":  # where tags lie among the frames
                            raise
                        continue
                    for frame in frames:
                        final = is_timed and self.lossy and (packets == stream.frames or (stop or 0) > start + stated)
                        yield frame, _unpadded(frame, stop, start + stated) if final and stop else None
                end = max(end, stop or end)
        except (av.FFmpegError, OSError):
            failed = True
        held = stated if is_timed and packets == stream.frames and not failed else end - start
        block = stream.codec_context.frame_size / max(self.rate, 1)
        if failed and not (slack and is_slight(held, stated, block)):
            raise damaged(self.path, self.decoded / max(self.rate, 1))
        if slack and stated - held > (EDIT_SECONDS if is_timed or failed or self.cut else slack):
            self.remarks.append(lacks(stated - held) if failed else check_cut(self.path, held, stated, block))


@contextmanager
def decoding(path: Path, file: BinaryIO, track: int | None, inside: Inside | None = None) -> Iterator[Decoded]:
    cut, window = matroska.is_cut(file), Window(file, inside)
    try:
        container = window.open()
    except av.FFmpegError:
        file.seek(0)
        head = file.read(8)
        if head.startswith((b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS", b"ID3")) or head.endswith(b"ftyp"):
            raise damaged(path, 0) from None
        raise InputError(f"{path} is not audio in a known format; convert it to WAV or FLAC") from None
    with container:
        tracks = container.streams.audio
        check_track(path, track, len(tracks))
        stream = container.streams.best("audio") if track is None or not tracks else tracks[track - 1]
        if not isinstance(stream, AudioStream):
            raise InputError(f"{path} is not audio and has no audio track; give a sound file or a video with sound")
        if stream.codec_context is None or not stream.codec_context.sample_rate:
            raise InputError(f"{path} is not audio that can be decoded; convert it to WAV or FLAC")
        stream.codec_context.thread_count = 1  # FFmpeg's threads would stay until the next garbage collection
        sound = Decoded(path, window, container, stream, cut)
        with closing(sound.blocks):
            yield sound


def stored_speakers(file: BinaryIO) -> list[str]:
    """The loudspeaker of each channel, in the file's order."""
    with suppress(av.FFmpegError, IndexError, AttributeError), inspecting(file) as container:
        return [channel.name for channel in container.streams.audio[0].codec_context.layout.channels]
    return []


def _itunes_length(container: InputContainer) -> int | None:
    """Apple's encoders give the priming, the padding and the true length in a tag."""
    fields = container.metadata.get("iTunSMPB", "").split()
    if len(fields) < 4 or not all(re.fullmatch(r"[0-9A-Fa-f]+", field) for field in fields[:4]):
        return None
    stream, (priming, padding, length) = container.streams.audio[0], (int(field, 16) for field in fields[1:4])
    # The tag outlives a conversion, so it counts only if it fits the track.
    listed = seconds(stream, stream.duration) * stream.codec_context.sample_rate
    return length if "mov" in container.format.name and length - 1 <= listed <= priming + length + padding + 1 else None


def _unpadded(frame: av.AudioFrame, packet_end: float, track_end: float) -> float | None:
    time = _time(frame)
    return None if time is None else (packet_end if packet_end < track_end + EDIT_SECONDS else track_end) - time


def _time(frame: av.AudioFrame) -> float | None:
    return None if frame.pts is None or frame.time_base is None else float(frame.pts * frame.time_base)
