"""What the benchmarks share. Import it before NumPy."""

import os

# These pin OpenBLAS to a slow, safe kernel on some machines. The peers must run at full speed.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

import numpy as np
import torch
from threadpoolctl import threadpool_info


def describe_machine() -> str:
    blas = {pool.get("architecture") for pool in threadpool_info() if pool["internal_api"] == "openblas"}
    return (
        f"{os.cpu_count()} cores, torch {torch.__version__} on {torch.get_num_threads()} threads, "
        f"NumPy {np.__version__} with OpenBLAS kernel {'/'.join(sorted(map(str, blas))) or 'none'}"
    )


def race(contenders: Mapping[str, Callable[[], object]], rounds: int, repeats: int = 1) -> dict[str, float]:
    """Each contender's median seconds per call. They take turns, so a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.2)  # lets the previous library's worker threads stop spinning
            for _ in range(repeats):
                start = time.perf_counter()
                contender()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def run_command(*words: object) -> tuple[float, float]:
    """The peak gigabytes and the seconds of a `torchsep` command."""
    # A child inherits the peak of the process that forks it, so a small one stands in between.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command, start = [sys.executable, "-c", script, sys.executable, "-m", "torchsep", *map(str, words)], time.time()
    peak = int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9, time.time() - start


def verdict(what: str, measured: float, *, at_least: float = -np.inf, at_most: float = np.inf) -> bool:
    """Print a figure beside its target, and return whether it meets it."""
    met = at_least <= measured <= at_most
    target = f"at least {at_least:g}" if np.isfinite(at_least) else f"at most {at_most:g}"
    print(f"{what}: {measured:.2f} (target {target}: {'met' if met else 'MISSED'})")
    return met
