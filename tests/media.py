"""Sound files and videos for tests, built with FFmpeg's muxers or byte by byte."""

import struct
from fractions import Fraction

import av
import numpy as np
from scipy.signal import correlate, lfilter

RATE = 48_000


def noise(seconds, channels=2, seed=0):
    """Dull enough for any codec to keep its waveform, and never the same twice."""
    white = np.random.default_rng(seed).standard_normal((channels, round(seconds * RATE)))
    return (0.03 * lfilter([1], [1, -0.9], white)).astype("f4")


def mux(path, container, codec, *tracks, layout=None, picture=None, options=None, tags=None, rate=RATE):
    """Each track is (channel, sample), or a list of (start in seconds, that). `picture` is its start and end."""
    with av.open(str(path), "w", container, options) as file:
        file.metadata.update(tags or {})
        video = picture and file.add_stream("mpeg4", 25, width=32, height=32)
        tracks = [track if isinstance(track, list) else [(0, track)] for track in tracks]
        layouts = [layout or ("mono", "stereo")[len(track[0][1]) - 1] for track in tracks]
        streams = [file.add_stream(codec, rate, layout=name) for name in layouts]
        for stream, pieces in zip(streams, tracks, strict=True):
            stream.bit_rate = 2 * rate * len(pieces[0][1]) if codec != "ac3" else 448_000
        for number in range(*(round(25 * time) for time in picture)) if picture else ():
            frame = av.VideoFrame(32, 32, "yuv420p")
            frame.pts, frame.time_base = number, Fraction(1, 25)
            file.mux(video.encode(frame))
        file.mux(video.encode(None) if video else [])
        for stream, pieces, speakers in zip(streams, tracks, layouts, strict=True):
            for start, sound in pieces:
                for first in range(0, sound.shape[-1], 1024):
                    packed = np.ascontiguousarray(sound[:, first : first + 1024].T, "f4").reshape(1, -1)
                    frame = av.AudioFrame.from_ndarray(packed, "flt", speakers)
                    frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate) + first, Fraction(1, rate)
                    file.mux(stream.encode(frame))
            file.mux(stream.encode(None))
    return path


def place_of(piece, audio):
    """The sample at which `piece` starts in `audio`."""
    return int(correlate(audio[0], piece[0], "full").argmax()) - piece.shape[-1] + 1


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def id3_with_cover(picture, title="Take"):
    frames = [(b"TIT2", b"\0" + title.encode("latin-1")), (b"APIC", b"\0image/png\0\3\0" + picture)]
    body = b"".join(name + struct.pack(">IH", len(content), 0) + content for name, content in frames)
    return b"ID3\3\0\0" + bytes(len(body) >> shift & 127 for shift in (21, 14, 7, 0)) + body
