"""For a GPU's owner: training, the default methods, and global against decoupled EM, each beside the CPU."""

import harness  # isort: skip

import logging
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import soundfile
import torch
from global_vs_decoupled import iterations

import torchsep
from torchsep.experiments.rooms import room_images
from torchsep.experiments.singer import accompany, sing
from torchsep.runtime.devices import exact_arithmetic

RATE, CPU = harness.RATE, torch.device("cpu")


def beside_the_cpu(job: Callable[[torch.device], Callable[[], object]], rounds: int) -> tuple[float, float]:
    """The seconds on the device and on the CPU, after a call on each that builds and loads what it needs."""
    calls = {"device": job(harness.device), "cpu": job(CPU)}
    for call in calls.values():
        call()
    seconds = harness.race(calls, rounds)
    return seconds["device"], seconds["cpu"]


def header(what: str, unit: str) -> list[str]:
    return [what, f"{harness.device} ({unit})", f"cpu ({unit})", "times as fast"]


def calling(function: Callable[..., object], *arguments: object, **options: object) -> Callable[..., Callable]:
    return lambda device: partial(function, *arguments, device=device, overrides=["progress=false"], **options)


def training(minutes: int, rounds: int) -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for index, wave in enumerate(harness.band(30, 2 * minutes)):
            soundfile.write(Path(folder) / f"{index}.flac", 0.05 * wave, RATE)
        for kind in ("gmm", "gsmm", "nmf", "auto"):
            ours, cpu = beside_the_cpu(calling(torchsep.train, folder, kind), rounds)
            rows[kind] = minutes / ours, minutes / cpu, cpu / ours
    harness.table("card-training", header("model", "minutes of FLAC a second"), rows)


def methods(seconds: int, rounds: int) -> None:
    band, rows = harness.band(seconds, 3), {}
    room, array = (room_images(band, RATE, rt60=0.15, spacing=0.2, channels=n).sum(0) for n in (2, 4))
    scenes = {
        "a panned mix": (harness.panned_band(seconds, 3)[0].sum(0), {"n_sources": 3}),
        "room": (room, {"method": "room", "n_sources": 3}),
        "array": (array, {"method": "array", "n_sources": 3}),
        "voice": (sing(seconds, RATE, 0) + sum(accompany(seconds, RATE, 0).values()), {}),
        "codebooks": (band[:2].sum(0), {"models": [harness.train(wave, sample_rate=RATE) for wave in band[:2]]}),
    }
    for name, (audio, given) in scenes.items():
        ours, cpu = beside_the_cpu(calling(torchsep.separate, audio, RATE, **given), rounds)
        rows[name] = ours, cpu, cpu / ours
    harness.table("card-methods", header(f"{seconds} s of", "s"), rows)


def em(most_sources: int, rounds: int) -> None:
    rows = {}
    for sources in range(3, most_sources + 1):
        images, gains = harness.panned_band(10, sources)
        steps = {device: iterations(images / images.sum(0).std(), gains, device) for device in (harness.device, CPU)}
        for kind in ("global", "decoupled"):
            with exact_arithmetic():
                ours, cpu = beside_the_cpu(lambda device, steps=steps, kind=kind: steps[device][kind], rounds)
            rows[f"{kind}, {sources} sources"] = 1e3 * ours, 1e3 * cpu, cpu / ours
    harness.table("card-em", header("one iteration", "ms"), rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--minutes", type=int, default=30, help="to train on; 0 leaves that out")
    parser.add_argument("--seconds", type=int, default=60, help="to separate; 0 leaves that out")
    parser.add_argument("--most-sources", type=int, default=6, choices=range(3, 7), help="for global EM")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    logging.getLogger("torchsep.pipeline").setLevel(logging.ERROR)
    print(harness.describe_machine())
    for part, size in ((training, arguments.minutes), (methods, arguments.seconds), (em, arguments.most_sources)):
        if size:
            part(size, arguments.rounds)


if __name__ == "__main__":
    main()
