"""Encoding MP3, with the LAME that PyAV brings. Its header gives the exact length, so stems stay in step."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.audio.stream import AudioStream

from torchsep.io.encodings import ENCODINGS
from torchsep.io.sound import Samples
from torchsep.io.window import url

PREVIEW_BITS_PER_SAMPLE = 2
# LAME's encoder delay in samples. The others are in bytes: where its tag holds the delay and the checksum, and how many
# bytes the checksum covers.
LAME_DELAY, DELAY_AT, CHECKSUM_AT, CHECKED_BYTES = 576, 141, 154, 190


def encode_mp3(path: Path, blocks: Iterable[Samples], rate: int, channels: int, preview: bool = False) -> None:
    """Blocks (channel, sample) of one or two channels, at the highest bit rate. A `preview` is small and quick."""
    layout, mp3_rate = "mono" if channels == 1 else "stereo", ENCODINGS["mp3"].rate_for(rate)
    with av.open(url(path), "w", format="mp3", container_options={"id3v2_version": "0"}) as container:
        stream = container.add_stream("mp3", mp3_rate, {"compression_level": "7" if preview else "5"}, layout=layout)
        assert isinstance(stream, AudioStream)
        highest = 320_000 if mp3_rate >= 32_000 else 160_000 if mp3_rate >= 16_000 else 64_000
        stream.codec_context.bit_rate = PREVIEW_BITS_PER_SAMPLE * channels * mp3_rate if preview else highest
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block, np.float32), "fltp", layout)
            frame.sample_rate = rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    with path.open("r+b") as file:
        _state_delay(file)


def _state_delay(file: BinaryIO) -> None:
    """Under 32 kHz, FFmpeg 9 writes too short a delay into the header, and every decoder would then play late."""
    file.seek(0)
    head = bytearray(file.read(CHECKED_BYTES + 2))
    if (tag := head.find(b"Info")) < 0 or int.from_bytes(head[tag + DELAY_AT :][:2]) >> 4 == LAME_DELAY:
        return
    head[tag + DELAY_AT] = LAME_DELAY >> 4
    head[tag + DELAY_AT + 1] &= 0x0F
    head[tag + CHECKSUM_AT : tag + CHECKSUM_AT + 2], checksum = bytes(2), 0
    for byte in head[:CHECKED_BYTES]:  # CRC-16/ARC
        checksum ^= byte
        for _ in range(8):
            checksum = checksum >> 1 ^ 0xA001 * (checksum & 1)
    head[tag + CHECKSUM_AT : tag + CHECKSUM_AT + 2] = checksum.to_bytes(2)
    file.seek(0)
    file.write(head)
