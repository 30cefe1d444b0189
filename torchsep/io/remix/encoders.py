"""New sound as the packets of a track, in the codec of the track that it replaces or in the next best."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
import soundfile
from av.audio.stream import AudioStream
from av.container import OutputContainer
from av.stream import Stream

from torchsep.io.libsndfile import native
from torchsep.io.sound import Samples
from torchsep.io.speakers import Speakers
from torchsep.io.window import url

# In this order, if the original's codec cannot be written.
LOSSY, LOSSLESS = ("aac", "libopus", "ac3", "mp3", "mp2", "wmav2"), ("flac", "alac", "pcm_s24le", "pcm_s24be")
# The sound is coded for the second time, so it gets at least this many bits for each sample, as at up to 48 kHz.
LEAST_BITS, FULL_RATE = 2, 48_000
FRAME_SAMPLES = 4096


class Audio(NamedTuple):
    rate: int
    channels: int
    samples: int
    speakers: Speakers | None = None
    start: float | None = None  # if it is only a part, the second of the original at which that starts


class Encoder(NamedTuple):
    codec: str
    rate: int
    layout: str
    bit_rate: int = 0
    sample_format: str | None = None

    def encode(
        self, output: OutputContainer, blocks: Iterable[Samples], rate: int, start: float, stack: ExitStack
    ) -> tuple[Stream, Iterator[av.Packet]]:
        """Add a track for blocks (channel, sample) at `rate`, which start at this second. Returns its packets too."""
        if self.codec == "vorbis":
            return _vorbis(output, blocks, rate, start, stack)
        stream = output.add_stream(self.codec, self.rate, layout=self.layout)
        assert isinstance(stream, AudioStream)
        stream.codec_context.bit_rate, stream.codec_context.thread_count = self.bit_rate, 1
        stream.codec_context.time_base = Fraction(1, self.rate)
        if self.sample_format:
            stream.codec_context.format = self.sample_format

        def packets() -> Iterator[av.Packet]:
            position = round(start * rate)
            for piece in _pieces(blocks):
                frame = av.AudioFrame.from_ndarray(piece.reshape(1, -1), "dbl", self.layout)
                frame.sample_rate, frame.pts, frame.time_base = rate, position, Fraction(1, rate)
                position += len(piece)
                yield from stream.encode(frame)
            yield from stream.encode(None)

        return stream, packets()


def encoders_for(original: AudioStream, sound: Audio) -> Iterator[Encoder]:
    """The likest first. Only trying one tells whether it works."""
    decoder = original.codec_context
    lossless = decoder.codec.lossless and not decoder.codec.lossy
    for name in (decoder.codec.canonical_name, *(LOSSLESS + LOSSY if lossless else LOSSY + LOSSLESS)):
        if name == "vorbis":
            yield from [Encoder(name, sound.rate, "")] * (sound.channels <= 2)
            continue
        with suppress(ValueError):
            if (codec := av.Codec(name, "w")).experimental:
                continue
            rates = sorted(codec.audio_rates or [sound.rate])
            rate = next((rate for rate in rates if rate >= sound.rate), rates[-1])
            alike = [form.name for form in codec.audio_formats or () if form.packed.name == decoder.format.packed.name]
            had, least = decoder.bit_rate or 0, LEAST_BITS * sound.channels * min(rate, FULL_RATE)
            for layout, bit_rate in itertools.product(_layouts(sound), dict.fromkeys([max(had, least), had, 0])):
                yield Encoder(name, rate, layout, bit_rate, next(iter(alike), None))


def _layouts(sound: Audio) -> list[str]:
    """Some codecs know surround speakers only at the back, and some take no channel without a speaker."""
    if sound.speakers:
        named = "+".join(sound.speakers)
        return [named, named if "BL" in named else named.replace("SL", "BL").replace("SR", "BR")]
    return [f"{sound.channels} channels"] * (sound.channels > 2) + [f"{sound.channels}c"]


def _vorbis(
    output: OutputContainer, blocks: Iterable[Samples], rate: int, start: float, stack: ExitStack
) -> tuple[Stream, Iterator[av.Packet]]:
    """FFmpeg's own Vorbis encoder is poor, so libsndfile's writes a file, whose packets are copied."""
    path, pieces = Path(output.name.removeprefix("file:")).with_suffix(".vorbis.part"), _pieces(blocks)
    stack.callback(path.unlink, missing_ok=True)
    first = next(pieces)
    try:
        with soundfile.SoundFile(native(path), "w", rate, first.shape[1], "VORBIS", format="OGG") as file:
            for piece in itertools.chain([first], pieces):
                file.write(piece)
    except soundfile.LibsndfileError as error:
        raise OSError(error.error_string.rstrip(".")) from None
    coded = stack.enter_context(av.open(url(path), "r", "ogg"))
    stream = output.add_stream_from_template(coded.streams[0])

    def packets() -> Iterator[av.Packet]:
        for packet in coded.demux():
            if packet.pts is not None:
                packet.pts = packet.dts = packet.pts + round(start * rate)
                packet.stream = stream
                yield packet

    return stream, packets()


def _pieces(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """Short runs of (sample, channel)."""
    for block in blocks:
        for first in range(0, block.shape[-1], FRAME_SAMPLES):
            yield np.ascontiguousarray(block[:, first : first + FRAME_SAMPLES].T, np.float64)
