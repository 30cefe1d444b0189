"""What `auto` takes real recordings for, and how long it listens to a song."""

import harness  # isort: skip

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from torchsep.io.reading import read_audio
from torchsep.models.listening.classifier import CLASSES, PANNED, ROOM, SONG, TALK
from torchsep.pipeline.hearing import Hearing
from torchsep.pipeline.listening import least_harmful
from torchsep.pipeline.recording import Recording, read_recording

# Each class's folders, and the files in one that add up to its recording.
FOLDERS = {
    SONG: (["produced/*", "bands/*", "songs/*"], "*.flac"),
    TALK: (["noisy/*"], "*.flac"),
    ROOM: (["sisec/*liverec*", "sisec/*synthconv*", "sisec/*measured*"], "img_*.flac"),
    PANNED: (["sisec/*_inst"], "mix.flac"),
}
SONG_SECONDS = 240


def summed(files: list[Path]) -> tuple[np.ndarray, int]:
    waves, rates = zip(*map(read_audio, files), strict=True)
    return np.sum(waves, axis=0, dtype=np.float32), rates[0]


def heard(recording: Recording) -> str:
    with torch.no_grad():
        return least_harmful(Hearing(recording, torch.empty(0)).probabilities)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path)
    data, rows = parser.parse_args().data, {}
    print(harness.describe_machine())
    for kind, (patterns, files) in FOLDERS.items():
        each = (sorted(folder.glob(files)) for pattern in patterns for folder in data.glob(pattern))
        counts = Counter(heard(read_recording(*summed(paths))) for paths in each if paths)
        rows[kind] = [str(counts[choice]) for choice in CLASSES]
    harness.table("listening", ["it is", *(f"taken for {kind}" for kind in CLASSES)], rows)
    audio, rate = summed(sorted(min(data.glob("produced/*")).glob("*.flac")))
    song = read_recording(np.tile(audio, SONG_SECONDS * rate // audio.shape[-1]), rate)
    seconds = harness.race({"listening": lambda: heard(song)}, 3)["listening"]
    return 0 if harness.verdict("listening to a song: seconds", seconds, at_most=1) else 1


if __name__ == "__main__":
    sys.exit(main())
