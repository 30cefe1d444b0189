"""What the benchmarks share. Import it before NumPy."""

import os

# These pin OpenBLAS to a slow, safe kernel on some machines. The peers must run at full speed.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)
# A short job would do without Triton's kernels, and a timing would then depend on what was built before.
os.environ.setdefault("TORCHSEP_KERNELS", "triton")

import argparse
import json
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_info

import torchsep
from torchsep.experiments.intervals import interval
from torchsep.experiments.piece import play
from torchsep.experiments.summary import Table
from torchsep.io.reading import read_audio
from torchsep.metrics.ratios import image_sdr
from torchsep.runtime.devices import pick_device, synchronised_clock
from torchsep.runtime.errors import ConfigError

torch.set_grad_enabled(False)  # as in every fit: with autograd on, kernels do not reuse their buffers

RATE = 16_000
# run.py names a file in this variable, and gathers what is recorded there.
JOURNAL = "TORCHSEP_BENCHMARK_JOURNAL"
# Where torchsep runs. Parsing the arguments sets it.
device = torch.device("cpu")


def parser(description: str | None) -> argparse.ArgumentParser:
    def choose(name: str) -> torch.device:
        global device
        try:
            device = pick_device(name)
        except ConfigError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return device

    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", type=choose, default="auto", help="auto, cpu, cuda or cuda:N")
    return arguments


def device_name() -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def separate(*arguments: Any, **options: Any) -> torchsep.Separation:
    return torchsep.separate(*arguments, device=device, **options)


def train(*arguments: Any, **options: Any) -> torchsep.Model:
    return torchsep.train(*arguments, device=device, **options)


def clock() -> float:
    return synchronised_clock(device)


def band(seconds: int, sources: int, seed: int = 0) -> np.ndarray:
    """Synthesised instruments (source, sample) of equal power. After the fourth they come again, out of step."""
    parts = list(play(RATE, seed).values())
    waves = np.stack([np.resize(np.roll(parts[n % 4], n // 4 * 40_000), seconds * RATE) for n in range(sources)])
    return waves + 0.01 * np.random.default_rng(seed).standard_normal(waves.shape)  # no recording is free of noise


def panned_band(seconds: int, sources: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Their images (source, channel, sample), and the gains (channel, source)."""
    angles = np.radians(np.linspace(10, 80, sources))
    gains = np.stack([np.cos(angles), np.sin(angles)])
    return gains.T[..., None] * band(seconds, sources, seed)[:, None], gains


def stems_in(folder: Path, names: Sequence[str]) -> list[torch.Tensor]:
    """From each folder inside this one, the FLAC files of these names as (stem, channel, sample)."""
    return [
        torch.from_numpy(np.stack([read_audio(case / f"{name}.flac")[0] for name in names])).float()
        for case in sorted(folder.iterdir())
    ]


def matched_sdr(images: np.ndarray, estimates: np.ndarray) -> float:
    """The mean image SDR in the best order."""
    table = torch.stack([image_sdr(image, torch.from_numpy(estimates)) for image in torch.from_numpy(images)]).numpy()
    return float(table[linear_sum_assignment(table, maximize=True)].mean())


def describe_machine() -> str:
    blas = {pool.get("architecture") for pool in threadpool_info() if pool["internal_api"] == "openblas"}
    listed = Path("/proc/cpuinfo").read_text("utf-8") if sys.platform == "linux" else ""
    model = next(iter(re.findall(r"model name\s*: (.*)", listed)), platform.processor())
    return (
        f"{os.cpu_count()} cores of {model} with {torch.backends.cpu.get_cpu_capability()}, "
        f"torch {torch.__version__} on {torch.get_num_threads()} threads, "
        f"NumPy {np.__version__} with OpenBLAS kernel {'/'.join(sorted(map(str, blas))) or 'none'}; {device_name()}"
    )


def race(
    contenders: Mapping[str, Callable[[], object]], rounds: int, repeats: int = 1, timeout: float = np.inf
) -> dict[str, float]:
    """Each contender's median seconds per call. They take turns, so a busy machine slows all alike.

    A turn has `repeats` calls, or as many as it takes to use up `timeout` seconds.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.2)  # lets the previous library's worker threads stop spinning
            due = time.perf_counter() + timeout
            for _ in range(repeats):
                start = clock()
                contender()
                times[name].append(clock() - start)
                if time.perf_counter() > due:
                    break
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def write_looped(path: Path, loop: np.ndarray, rate: int, minutes: float) -> None:
    """Repeat (sample, channel) for so long, without holding it all in memory."""
    with soundfile.SoundFile(path, "w", rate, loop.shape[1], "PCM_16") as file:
        while (left := round(60 * minutes * rate) - file.frames) > 0:
            file.write(loop[:left])


def run_command(*words: object) -> tuple[float, float]:
    """The peak gigabytes of the host's memory, and the seconds, of a `torchsep` command."""
    words = (*words, f"device={device}")
    # A child inherits the peak of the process that forks it, so a small one stands in between.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command, start = [sys.executable, "-c", script, sys.executable, "-m", "torchsep", *map(str, words)], time.time()
    peak = int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9, time.time() - start


class Timed(NamedTuple):
    minutes: float  # of audio
    peak: float  # in gigabytes
    seconds: float

    @property
    def speed(self) -> float:
        """Times real time."""
        return 60 * self.minutes / self.seconds

    def verdicts(self, what: str, speed: float, peak: float) -> list[bool]:
        what = f"{self.minutes:g} minutes of {what}"
        return [
            verdict(f"{what}: times real time", self.speed, at_least=speed),
            verdict(f"{what}: peak GB", self.peak, at_most=peak),
        ]


def time_looped(path: Path, loop: np.ndarray, rate: int, minutes: float, *words: str) -> Timed:
    """Write the loop to `path`, and separate it into the same folder."""
    write_looped(path, loop, rate, minutes)
    return Timed(minutes, *run_command("separate", path, *words, "-o", path.parent))


def timings(runs: Iterable[Timed]) -> tuple[list[str], dict[str, list[float | str]]]:
    """The header and the rows of a `table`."""
    header = ["length", "seconds", "times real time", "peak (GB)"]
    return header, {f"{run.minutes:g} minutes": [f"{run.seconds:.0f}", f"{run.speed:.1f}", run.peak] for run in runs}


def verdict(what: str, measured: float, *, at_least: float = -np.inf, at_most: float = np.inf) -> bool:
    """Print a figure beside its target, and return whether it meets it."""
    met = at_least <= measured <= at_most
    target = f"at least {at_least:g}" if np.isfinite(at_least) else f"at most {at_most:g}"
    print(f"{what}: {measured:.2f} (target {target}: {'met' if met else 'MISSED'})", flush=True)
    record("verdicts", what=what, measured=float(measured), target=target, met=bool(met))
    return met


def table(name: str, header: Sequence[str], rows: Mapping[str, Sequence[float | str]], on: str = "") -> None:
    """Print a table, and record it under the name that it has in the manual. `on` is what ran, if not `device`."""
    text = Table(name, list(header), rows).lines()
    title = f"{name}, on {on or device_name()}"
    print(f"\n{title}\n\n{text}", flush=True)
    record("tables", name=name, title=title, text=text)


def mean_of(values: Iterable[float]) -> str:
    """With its 95% interval."""
    return interval(values).shown()


def record(section: str, **entry: object) -> None:
    if name := os.environ.get(JOURNAL):
        with Path(name).open("a", encoding="utf-8") as journal:
            print(json.dumps([section, entry]), file=journal)
