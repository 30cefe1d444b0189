"""What a GPU would be asked to do, counted on the tests' simulated card with 8 GB free, whatever the --device."""

import harness  # isort: skip

import logging
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import torchsep
from torchsep.experiments.rooms import room_images
from torchsep.experiments.singer import accompany, sing

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import simulated

RATE = harness.RATE


def jobs() -> dict[str, tuple[Callable[..., object], float]]:
    """Each with the most launches that it may take."""
    band, separate = harness.band(10, 3), partial(torchsep.separate, sample_rate=RATE)
    room, array = (room_images(band, RATE, rt60=0.15, spacing=0.2, channels=n).sum(0) for n in (2, 4))
    short, long = (harness.panned_band(seconds, 3)[0].sum(0) for seconds in (10, 120))
    models = [torchsep.train(x, sample_rate=RATE, overrides=["model.iterations=2"], device="cpu") for x in band[:2]]
    train = partial(torchsep.train, list(harness.band(30, 54)), sample_rate=RATE)
    return {
        **{f"train {kind}, 27 minutes": (partial(train, kind), 2500) for kind in ("gmm", "gsmm", "nmf")},
        "room, 10 s": (partial(separate, room, method="room", n_sources=3), 5000),
        "room, 10 s, with counting": (partial(separate, room, method="room"), 10_000),
        "array, 10 s": (partial(separate, array, method="array", n_sources=3), 6000),
        "panned mix, 10 s": (partial(separate, short, n_sources=3), 8000),
        "panned mix, 2 minutes": (partial(separate, long, n_sources=3), 8000),
        "codebooks, 10 s": (partial(separate, band[:2].sum(0), models=models), np.inf),
        "voice, 10 s": (partial(separate, sing(10, RATE, 0) + sum(accompany(10, RATE, 0).values())), np.inf),
    }


def count(job: Callable[..., object], triton: bool) -> simulated.Card:
    with simulated.cuda(triton=triton) as card:
        job(device="cuda")
    return card


def main() -> int:
    harness.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    met, rows = [], {}
    for name, (job, most) in jobs().items():
        fused, plain = count(job, triton=True), count(job, triton=False)
        rows[name] = [str(x) for x in (fused.total("launches"), plain.total("launches"), fused.total("waits"))]
        if np.isfinite(most):
            met.append(harness.verdict(f"{name}: launches", fused.total("launches"), at_most=most))
    harness.table("launches", ["job", "launches", "without Triton", "waits"], rows, on="a simulated card")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
