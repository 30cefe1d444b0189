"""Which form new sound can be given, and writing it so that it does not clip."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import av
import numpy as np

from torchsep.io import window
from torchsep.io.encodings import ENCODINGS, Encoding
from torchsep.io.reading import open_audio
from torchsep.io.remix.encoders import Audio
from torchsep.io.remix.remuxing import Remuxing, plan_remuxing
from torchsep.io.sound import CHUNK_SAMPLES, Samples, chunks
from torchsep.io.writing import Metadata, headroom, write_blocks
from torchsep.runtime.errors import InputError

# By FFmpeg's names of the container and the codec. Our own writers keep more of these than FFmpeg's do.
OWN = {
    ("wav", "pcm_s16le"): ENCODINGS["wav16"],
    ("wav", "pcm_s24le"): ENCODINGS["wav24"],
    ("wav", "pcm_s32le"): Encoding("WAV", 32, True),
    ("wav", "pcm_f32le"): ENCODINGS["float"],
    ("flac", "flac"): ENCODINGS["flac"],
    ("mp3", "mp3"): ENCODINGS["mp3"],
}
# A lossy codec moves the peaks, and moves them otherwise on each try.
MARGIN, MOST_TRIES = 0.97, 8


@dataclass(frozen=True)
class Form:
    suffix: str
    writer: Encoding | Remuxing
    remarks: list[str] = field(default_factory=list)  # on what differs from the original


def choose_form(original: Path, track: int, sound: Audio, scratch: Path) -> Form:
    """The original's, as far as it can be written. `scratch` is a file to try that on."""
    with suppress(av.FFmpegError, IndexError), original.open("rb") as file, window.inspecting(file) as container:
        decoder = container.streams.audio[track - 1].codec_context
        own = OWN.get((container.format.name, decoder.codec.canonical_name))
        if own and sound.channels <= own.most_channels:
            short = own.container == "FLAC" and decoder.format.name == "s16"
            return Form(original.suffix or own.suffix, own._replace(bits=16) if short else own)
    if remuxing := plan_remuxing(original, track, sound, scratch):
        return Form(remuxing.suffix, remuxing, remuxing.remarks)
    other = ENCODINGS["flac" if sound.channels <= ENCODINGS["flac"].most_channels else "wav24"]
    return Form(
        other.suffix, other, [f"is {other.container}, since this sound cannot be written in the input's format"]
    )


def write_remix(draft: Path, target: Path, form: Form, sound: Audio, metadata: Metadata) -> float:
    """From a float WAV. Returns the gain that it got: 1, unless it would have clipped."""

    def blocks() -> Iterator[Samples]:
        with open_audio(draft) as source:
            yield from (chunk.astype(np.float64) * gain for chunk in chunks(source, CHUNK_SAMPLES))

    gain, writer = headroom(*_extremes(draft), bits=16), form.writer
    for _ in range(MOST_TRIES):
        if isinstance(writer, Encoding):
            write_blocks(target, blocks(), sound.rate, (sound.channels, sound.samples), writer, metadata)
        else:
            writer.write(target, blocks(), sound, metadata.tags)
        low, high = _extremes(target, None if isinstance(writer, Encoding) else writer.track, only_lossy=True)
        if (peak := max(-low, high)) <= 1:
            return gain
        gain *= MARGIN / peak
    raise InputError("the remix clips in its codec at any level; convert the input to WAV or FLAC")


def _extremes(path: Path, track: int | None = None, only_lossy: bool = False) -> tuple[float, float]:
    low = high = 0.0
    with open_audio(path, track) as sound:
        for chunk in () if only_lossy and not sound.lossy else chunks(sound, CHUNK_SAMPLES):
            low, high = float(chunk.min(initial=low)), float(chunk.max(initial=high))
    return low, high
