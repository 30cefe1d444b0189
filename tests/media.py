"""Sound files, videos and label files for tests, built with FFmpeg's muxers or byte by byte."""

import struct
from fractions import Fraction

import av
import numpy as np
from scipy.signal import correlate, lfilter

RATE = 48_000
# In each, ann speaks from 1.5 to 3 s and bo from 4.2 to 6 s.
LABEL_FILES = {
    "srt": "1\n00:00:01,500 --> 00:00:03,000\nann: <i>One,</i>\ntwo.\n\n2\n00:00:04,200 --> 00:00:06,000\nbo: Three.\n",
    "vtt": "WEBVTT - a talk\n\nNOTE 12:00 sharp\n\nfirst\n00:01.500 --> 00:03.000 align:start line:0\n"
    "<v.loud ann>One\n\nNOTE bo: late\n\n00:00:04.200 --> 00:00:06.000\n<v bo>Two &amp; three</v>\n",
    "ctm": ";; words\ntalk 1 1.50 1.50 music 0.9 lex ann\ntalk 1 3.00 1.20 <sil> NA lex ann\n"
    "talk 1 4.20 1.80 two NA lex bo\n",
    "stm": "talk A ann 1.5 3.0 <o,f0> one\ntalk A inter_segment_gap 3.0 4.2\ntalk A bo 4.2 6.0 two\n",
    "TextGrid": 'File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = 6\ntiers? <exists>\nsize = 3\n'
    'item []:\n item [1]:\n  class = "IntervalTier"\n  name = "ann"\n  xmin = 0\n  xmax = 6\n  intervals: size = 2\n'
    '  intervals [1]:\n   xmin = 0\n   xmax = 1.5\n   text = ""\n'
    '  intervals [2]:\n   xmin = 1.5\n   xmax = 3\n   text = "I said ""1""\n2 times!"\n'
    '"TextTier" "bell" 0 6 1 ! in the short form from here: 5 values\n3.5 "ding"\n'
    '"IntervalTier" "bo - words" 0 6 2 0 4.2 "sil" 4.2 6 "two"\n',
}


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
