"""Training on one compressed file of 1 and of 10 hours, which cannot be read from just any point."""

import harness  # isort: skip

import sys
import tempfile
from pathlib import Path

import av
import numpy as np
from codebook_memory import joined

FORMATS = {"mp3": "mp3", "ogg": "libopus", "m4a": "aac"}
CLIP_SECONDS = 144  # a whole number of every codec's frames


def write_long(path: Path, codec: str, clip: np.ndarray, hours: int) -> None:
    """The clip is encoded once, and its packets are repeated."""
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, harness.RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(clip[None].astype(np.float32), "fltp", "mono")
        frame.sample_rate, frame.pts = harness.RATE, 0
        packets = [(bytes(packet), packet.duration, packet.time_base) for packet in stream.encode(frame)]
        time = 0
        for content, duration, base in packets * (hours * 3600 // CLIP_SECONDS):
            packet = av.Packet(content)
            packet.stream, packet.time_base, packet.pts, packet.dts, packet.duration = (
                stream,
                base,
                time,
                time,
                duration,
            )
            file.mux(packet)
            time += duration


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("speech", type=Path, help="a folder of recordings at 16 kHz")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    arguments = parser.parse_args()
    print(harness.describe_machine())
    clip, met, rows = joined(arguments.speech, CLIP_SECONDS), [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for suffix in arguments.formats:
            times = []
            for hours in (1, 10):
                write_long(path := Path(scratch) / f"speech.{suffix}", FORMATS[suffix], clip, hours)
                words = "-o", path.with_suffix(".safetensors"), "model=gmm", "model.iterations=3"
                peak, seconds = harness.run_command("train", path, *words)
                rows.setdefault(suffix, []).append(f"{seconds:.0f} s, {peak:.2f} GB")
                times.append(seconds)
            met.append(harness.verdict(f"{suffix}, time for 10 h over that for 1 h", times[1] / times[0], at_most=11))
    harness.table("long-training", ["format", "1 hour", "10 hours"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
