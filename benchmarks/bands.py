"""A band's four stems: `four-stems` beside doing nothing and a chain of other methods, and its time and memory."""

import harness  # isort: skip

import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.signal import butter, sosfiltfilt
from songs import ideal_mask
from torch import Tensor

from torchsep.config.catalogue import builtin_file
from torchsep.metrics.ratios import image_sdr

RATE, STEMS, BASS_HZ = 44_100, ("voice", "drums", "bass", "other"), 200


def separated(mixture: Tensor, method: str | list[object]) -> Tensor:
    return harness.separate(mixture, RATE, method).images.cpu()


def chain(mixture: Tensor) -> Tensor:
    """`voice`, then `hpss` on the music, then a low-pass filter for the bass."""
    voice, music = separated(mixture, "voice")
    harmonic, drums = separated(music, "hpss")
    bass = torch.from_numpy(sosfiltfilt(butter(4, BASS_HZ, fs=RATE, output="sos"), harmonic).astype(np.float32))
    return torch.stack([voice, drums, bass, harmonic - bass])


def quality(songs: list[Tensor]) -> Iterator[bool]:
    network = builtin_file("method", "four-stems")["layers"][0]
    estimators = {
        "a quarter of the mixture": lambda truth: truth.mean(0, keepdim=True).expand_as(truth),
        "ideal Wiener mask": ideal_mask,
        "voice, hpss and a low-pass filter": lambda truth: chain(truth.sum(0)),
        "the network alone": lambda truth: separated(truth.sum(0), [network]),
        "four-stems": lambda truth: separated(truth.sum(0), "four-stems"),
    }
    scores = {name: np.array([image_sdr(x, estimate(x)) for x in songs]) for name, estimate in estimators.items()}
    rows = {name: [*(f"{x:.1f}" for x in sdr.mean(0)), harness.mean_of(sdr.mean(1))] for name, sdr in scores.items()}
    harness.table("bands", ["estimate", *STEMS, "mean"], rows)
    gain = (scores["four-stems"] - scores["voice, hpss and a low-pass filter"]).mean()
    yield harness.verdict("four stems: dB over the chain of other methods", gain, at_least=0.5)


def command(songs: list[Tensor], lengths: list[float], scratch: Path) -> Iterator[bool]:
    loop = torch.cat([song.sum(0) / song.sum(0).abs().max() for song in songs], -1).T.numpy()
    runs = [harness.time_looped(scratch / "band.wav", loop, RATE, minutes, "method=four-stems") for minutes in lengths]
    harness.table("band-command", *harness.timings(runs))
    for run in runs:
        yield from run.verdicts("a band", speed=10, peak=2)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("songs", type=Path, help=f"folders that each hold {', '.join(STEMS)} as FLAC, 44.1 kHz stereo")
    parser.add_argument("--minutes", nargs="*", type=float, default=[4, 30])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    songs = harness.stems_in(arguments.songs, STEMS)
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        met = [*quality(songs), *command(songs, arguments.minutes, Path(scratch))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
