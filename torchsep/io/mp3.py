"""Encoding MP3, with the LAME that PyAV brings. Its header gives the exact length, so stems stay in step."""

from collections.abc import Iterable
from typing import BinaryIO

import av
import numpy as np
from av.audio.stream import AudioStream

from torchsep.io.encodings import ENCODINGS
from torchsep.io.sound import Samples

PREVIEW_BITS_PER_SAMPLE = 2


def encode_mp3(file: BinaryIO, blocks: Iterable[Samples], rate: int, channels: int, preview: bool = False) -> None:
    """Blocks (channel, sample) of one or two channels, at the highest bit rate. A `preview` is small and quick."""
    layout, own_rate = "mono" if channels == 1 else "stereo", ENCODINGS["mp3"].rate_for(rate)
    with av.open(file, "w", format="mp3", container_options={"id3v2_version": "0"}) as container:
        stream = container.add_stream("mp3", own_rate, {"compression_level": "7" if preview else "5"}, layout=layout)
        assert isinstance(stream, AudioStream)
        highest = 320_000 if own_rate >= 32_000 else 160_000 if own_rate >= 16_000 else 64_000
        stream.bit_rate = PREVIEW_BITS_PER_SAMPLE * channels * own_rate if preview else highest
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block, np.float32), "fltp", layout)
            frame.sample_rate = rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
