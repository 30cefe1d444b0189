"""Whole separations: the command's start, a batch against its items, and time by duration, sources and states."""

import harness  # isort: skip

import compileall
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep
from torchsep.metrics.ratios import image_sdr

BATCH = 16
SWEEPS = {"seconds": (5, 10, 20, 40, 80), "sources": (3, 4, 6, 8), "states": (4, 8, 16, 32)}
# It stops at the first layer, so reading, counting and finding the pans all count as waiting.
UNTIL_THE_FIRST_LAYER = """
import sys, time, torch
start = time.perf_counter()
from torchsep.cli import main
main._load("separate")
clock = sys.modules["torchsep.runtime.devices"].synchronised_clock
sys.modules["torchsep.pipeline.block"].run_stack = lambda _, x, *rest: sys.exit(print(clock(x.waveform.device) - start))
main.main()
"""


def start_up() -> list[bool]:
    met, rows = [], {}
    compileall.compile_dir(Path(torchsep.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mix.wav"
        soundfile.write(path, 0.1 * resample_poly(harness.panned_band(10, 4)[0].sum(0), 441, 160, axis=-1).T, 44_100)
        for words in ([], ["method=voice"], ["--sources=4", "method=lgm-gsmm", "seed=1"]):
            command = [sys.executable, "-c", UNTIL_THE_FIRST_LAYER, "separate", path, "-o", folder, *words]
            command.append(f"device={harness.device}")
            seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(5))
            met.append(harness.verdict(f"start of `{' '.join(['separate', *words])}`, s", seconds, at_most=1))
            rows[" ".join(["separate", *words])] = [seconds]
    harness.table("start", ["command", "seconds to the first layer"], rows)
    return met


def batch(method: str, seconds: int, rows: dict) -> list[bool]:
    items = np.stack([harness.panned_band(seconds, 3, seed)[0].sum(0) for seed in range(BATCH)]).astype(np.float32)
    separate, stems = partial(harness.separate, sample_rate=harness.RATE, method=method, n_sources=3), {}
    separate(items[0])
    contenders = {
        "batch": lambda: stems.update(batch=separate(items).images),
        "items": lambda: stems.update(items=torch.stack([separate(item).images for item in items])),
    }
    times, label = harness.race(contenders, rounds=5), f"{BATCH} x {seconds} s of {method}"
    agreement = float(image_sdr(*stems.values()).min())
    rows[label] = (
        *(value / BATCH for value in times.values()),
        "identical" if agreement > 200 else f"{agreement:.0f} dB",
    )
    return [
        harness.verdict(f"{label}, times as fast as its items", times["items"] / times["batch"], at_least=1),
        harness.verdict(f"{label}, least dB of agreement", agreement, at_least=30),
    ]


def sweep(axis: str) -> list[str]:
    def call(seconds: int = 10, sources: int = 3, states: int = 8) -> partial[object]:
        images, gains = harness.panned_band(seconds, sources)
        overrides = [f"gsmm.states={states}"]
        return partial(harness.separate, images.sum(0), harness.RATE, "lgm-gsmm", mixing=gains, overrides=overrides)

    times = harness.race({str(value): call(**{axis: value}) for value in SWEEPS[axis]}, rounds=1, repeats=3, timeout=2)
    harness.record("scaling", axis=axis, seconds=times)
    return [", ".join(times), ", ".join(f"{seconds:.2f}" for seconds in times.values())]


def main() -> int:
    harness.parser(__doc__).parse_args()
    print(harness.describe_machine())
    rows = {}
    met = [*start_up(), *batch("lgm-gsmm", 10, rows), *batch("panned", 1, rows)]
    harness.table("batches", ["batch", "each item in the batch (s)", "each alone (s)", "least agreement"], rows)
    harness.table("scaling", ["what grows", "values", "time (s)"], {axis: sweep(axis) for axis in SWEEPS})
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
