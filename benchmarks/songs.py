"""Produced songs: what each cue and each layer scores beside doing nothing, and the bare command's time and memory."""

import harness  # isort: skip

import logging
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml

from torchsep.config.catalogue import builtin_file
from torchsep.kernels.planes import power
from torchsep.kernels.signal.stft import Stft
from torchsep.metrics.ratios import image_sdr

RATE = 44_100
Estimator = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def ideal_mask(truth: torch.Tensor) -> torch.Tensor:
    """What the Wiener mask of the true stems (stem, channel, sample) makes of their sum."""
    stft = Stft(4096, 1024, "hann")
    powers = power(spectra := stft.analyse(truth)) + 1e-20
    return stft.synthesise(spectra.sum(0) * powers / powers.sum(0), truth.shape[-1])


def separated(method: str | Path, voice: torch.Tensor, music: torch.Tensor) -> torch.Tensor:
    return harness.separate(voice + music, RATE, method).images[0].cpu()


def estimators(scratch: Path) -> dict[str, Estimator]:
    """The baselines, each cue, and `voice` a layer at a time."""
    methods: dict[str, str | Path] = {name: name for name in ("repet-sim", "ft2d", "rpca", "centre", "melody")}
    methods["mask-net"] = "mask-net"
    network, melody, song, stereo = builtin_file("method", "voice")["layers"]
    stacks = {
        "mask-net, melody": [melody],
        "voice: mask-net, melody, stereo": [melody, stereo],
        "voice with song at 0.2": [melody, song | {"share": 0.2}, stereo],
        "voice with song at 0.2, adapting filters and gains": [melody, song | {"share": 0.2, "rounds": 2}, stereo],
        **{f"voice with {name}": [melody, name, stereo] for name in ("nmf", "gsmm")},
    }
    for index, (name, stack) in enumerate(stacks.items()):
        methods[name] = scratch / f"{index}.yaml"
        methods[name].write_text(yaml.safe_dump({"layers": [network, *stack]}))
    baselines = {
        "half the mixture": lambda voice, music: (voice + music) / 2,
        "ideal Wiener mask": lambda *truth: ideal_mask(torch.stack(truth))[0],
    }
    return baselines | {name: partial(separated, method) for name, method in methods.items()}


def score(songs: list[torch.Tensor], scratch: Path) -> None:
    scores = {
        name: np.array([float(image_sdr(voice, estimate(voice, music))) for voice, music in songs])
        for name, estimate in estimators(scratch).items()
    }
    gains = {name: harness.mean_of(values - scores["half the mixture"]) for name, values in scores.items()}
    rows = {name: [harness.mean_of(values), gains[name], f"{values.min():.1f}"] for name, values in scores.items()}
    rows["half the mixture"][1] = ""
    harness.table("songs", ["estimate", "SDR", "gain over half the mixture", "SDR on the worst song"], rows)


def time_command(songs: list[torch.Tensor], lengths: list[float], scratch: Path) -> list[bool]:
    loop, runs = torch.cat([sum(song) / sum(song).abs().max() for song in songs], -1).T.numpy(), []
    for minutes in lengths:
        runs.append(harness.time_looped(scratch / "song.wav", loop, RATE, minutes))
        assert (scratch / "song/voice.wav").exists(), "auto did not hear a song"
    harness.table("song-command", *harness.timings(runs))
    return [
        harness.verdict(f"a song of {lengths[0]:g} minutes: times real time", runs[0].speed, at_least=10),
        harness.verdict(f"a song of {lengths[-1]:g} minutes: times real time", runs[-1].speed, at_least=25),
        harness.verdict("songs: peak GB", max(run.peak for run in runs), at_most=2),
        harness.verdict("songs: growth of the peak", runs[-1].peak / runs[-2].peak, at_most=1.1),
    ]


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("songs", type=Path, help="folders that each hold voice.flac and music.flac, 44.1 kHz stereo")
    parser.add_argument("--minutes", nargs="*", type=float, default=[4, 6, 60], help="two or more; or none, to skip")
    parser.add_argument("--no-quality", action="store_true")
    arguments = parser.parse_args()
    if len(arguments.minutes) == 1:
        parser.error("--minutes takes two or more lengths, since the last two are compared")
    logging.disable(logging.WARNING)
    songs = harness.stems_in(arguments.songs, ("voice", "music"))
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.no_quality:
            score(songs, Path(scratch))
        met = time_command(songs, arguments.minutes, Path(scratch)) if arguments.minutes else []
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
