"""FFmpeg, through PyAV: M4A, the audio of a video, and whatever else libsndfile leaves or is slow at."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import BinaryIO

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer
from numpy.typing import NDArray

from torchsep.io import headers
from torchsep.runtime.errors import InputError

# These containers store their duration. For others FFmpeg guesses it from the bit rate.
TIMED = ("mov", "matroska", "avi", "aiff", "flac")
SLACK_SECONDS = 0.25
MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
MP3_BITS_PER_SAMPLE = 2


class Decoded:
    """A container's main audio stream, at the rate and in the channels that it starts with."""

    def __init__(self, path: Path, container: InputContainer, stream: AudioStream) -> None:
        self.path, self.container, self.stream = path, container, stream
        self.rate, self.channels, self.decoded = stream.rate, stream.channels, 0
        self.tracks = len(container.streams.audio)
        self.track = [own.index for own in container.streams.audio].index(stream.index) + 1
        self.blocks = self._blocks()
        # Only a decoded frame tells the true rate of HE-AAC.
        self.ahead = next(self.blocks, np.zeros((self.channels, 0), np.float32))

    def read(self, samples: int) -> NDArray[np.floating]:
        blocks, count = [self.ahead], self.ahead.shape[-1]
        while count < samples and (block := next(self.blocks, None)) is not None:
            blocks.append(block)
            count += block.shape[-1]
        joined = np.concatenate(blocks, -1)
        self.ahead = joined[:, samples:]
        return joined[:, :samples]

    def skip(self, samples: int) -> None:
        for start in range(0, samples, self.rate):
            self.read(min(self.rate, samples - start))

    def _blocks(self) -> Iterator[NDArray[np.floating]]:
        resampler, form, layout = None, None, None
        for frame in self._frames():
            if layout is None:
                self.rate, layout, self.channels = frame.sample_rate, frame.layout, len(frame.layout.channels)
            if resampler is None or form != (frame.format.name, frame.layout.name, frame.sample_rate):
                yield from self._arrays(resampler.resample(None) if resampler else [])
                form = frame.format.name, frame.layout.name, frame.sample_rate
                resampler = av.AudioResampler("flt", layout, self.rate)
            frame.pts = None
            yield from self._arrays(resampler.resample(frame))
        yield from self._arrays(resampler.resample(None) if resampler else [])

    def _arrays(self, frames: list[av.AudioFrame]) -> Iterator[NDArray[np.floating]]:
        for frame in frames:
            self.decoded += frame.samples
            yield frame.to_ndarray().astype(np.float32).reshape(-1, self.channels).T

    def _frames(self) -> Iterator[av.AudioFrame]:
        end, kind = 0.0, self.container.format.name.split(",")[0]
        try:
            for packet in self.container.demux():
                if packet.pts is not None:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.stream is self.stream:
                    try:
                        yield from self.stream.decode(packet)
                    except av.InvalidDataError:
                        if kind != "mp3":  # where tags lie among the frames
                            raise
        except (av.FFmpegError, OSError):
            raise headers.damaged(self.path, self.decoded / max(self.rate, 1)) from None
        stated = (self.container.duration or 0) / av.time_base
        if kind in TIMED and end < stated - SLACK_SECONDS:
            raise headers.truncated(self.path, end / stated)


@contextmanager
def decoding(path: Path, file: BinaryIO, track: int | None) -> Iterator[Decoded]:
    try:
        container = _open(file)
    except av.FFmpegError:
        file.seek(0)
        head = file.read(8)
        if head.startswith((b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS", b"ID3")) or head.endswith(b"ftyp"):
            raise headers.damaged(path, 0) from None
        raise InputError(f"{path} is not audio in a known format; convert it to WAV or FLAC") from None
    with container:
        tracks = container.streams.audio
        headers.check_track(path, track, len(tracks))
        stream = container.streams.best("audio") if track is None or not tracks else tracks[track - 1]
        if not isinstance(stream, AudioStream):
            raise InputError(f"{path} is not audio and has no audio track; give a sound file or a video with sound")
        if stream.codec_context is None or not stream.rate:
            raise InputError(f"{path} is not audio that can be decoded; convert it to WAV or FLAC")
        yield Decoded(path, container, stream)


def mp3_samples(file: BinaryIO) -> tuple[int, int]:
    """How many samples an MP3's frames hold, and how many its header states or its bit rate suggests."""
    try:
        with _open(file) as container:
            stream = container.streams.audio[0]
            scale = stream.rate * (stream.time_base or 0)
            held = sum(packet.duration or 0 for packet in container.demux(stream))
            return int(held * scale), int((stream.duration or 0) * scale)
    except (av.FFmpegError, IndexError):
        return 0, 0


def encode_mp3(samples: NDArray[np.float32], rate: int) -> bytes:
    """One or two channels (channel, sample) at one of MP3_RATES, with haste before fidelity."""
    layout = "mono" if len(samples) == 1 else "stereo"
    with av.open(file := io.BytesIO(), "w", format="mp3") as container:
        stream = container.add_stream("mp3", rate, {"compression_level": "7"}, layout=layout)
        assert isinstance(stream, AudioStream)
        stream.bit_rate = MP3_BITS_PER_SAMPLE * len(samples) * rate
        frame = av.AudioFrame.from_ndarray(samples, "fltp", layout)
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def _open(file: BinaryIO) -> InputContainer:
    def seek(offset: int, whence: int) -> int:
        try:
            return file.seek(offset, whence)
        except OSError:  # probing may look before the start of a small file
            return -1

    file.seek(0)
    # FFmpeg sees no name, so that the content decides, and no protocol, so that a playlist opens nothing else.
    nameless = SimpleNamespace(read=file.read, seek=seek, tell=file.tell)
    return av.open(nameless, "r", container_options={"protocol_whitelist": "none"}, metadata_errors="replace")
