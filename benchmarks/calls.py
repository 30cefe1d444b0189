"""Whole calls on real sound: against a release, on two cores against one, and beside a busy process."""

import harness  # isort: skip

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from long_files import images_of

RELEASE, CHECKOUT = "de2948c", Path(__file__).parent.parent
# Each call, how many times as fast as the release it must be, and the least that a second core must give it.
CALLS = {
    "panned": ("separate(panned, 16000, 'panned', n_sources=4)", 0.85, 1.2),
    "lgm-gsmm-gsmm": ("separate(panned, 16000, 'lgm-gsmm-gsmm', n_sources=4)", 0.85, 1.1),
    "full-rank": ("separate(room, 16000, 'full-rank', n_sources=4)", 0.85, 1.1),
    "auto, panned": ("separate(panned, 16000)", 0.85, 1.1),
    "auto, room": ("separate(room, 16000, n_sources=4)", 0.85, 1.1),
    "auto, panned, 6 minutes": ("separate(long_panned, 16000, n_sources=4)", 0.85, 1.7),
    "auto, room, 6 minutes": ("separate(long_room, 16000, n_sources=4)", 0.85, 1.7),
    "train gsmm": ("train(speech, 'gsmm')", 1.5, 1.2),
    "train nmf": ("train(speech, 'nmf')", 1.5, 1.1),
}
# Two versions cannot share a process. Each gets one, which times the calls that it is sent.
SERVER = """
import functools, logging, sys, time, numpy, torch, torchsep
logging.disable(logging.WARNING)
speech, device = sys.argv[1:]
separate, train = (functools.partial(call, device=device) for call in (torchsep.separate, torchsep.train))
globals().update(numpy.load("mixtures.npz"))
for line in sys.stdin:
    threads, call = line.split(" ", 1)
    torch.set_num_threads(int(threads))
    start = time.perf_counter()
    eval(call)
    if device != "cpu":
        torch.cuda.synchronize(device)
    print(time.perf_counter() - start, flush=True)
"""
Server = subprocess.Popen[str]


def serve(package: Path, folder: Path, speech: Path) -> Server:
    environment = os.environ | {"PYTHONPATH": str(package)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", SERVER, speech, str(harness.device)]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)


def seconds_of(server: Server, call: str, threads: int, busy: bool = False) -> float:
    with ExitStack() as stack:
        if busy:
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        print(threads, call, file=server.stdin, flush=True)
        return float(server.stdout.readline())


def unpack(revision: str, folder: Path) -> None:
    """The revision, with its C++ kernels built."""
    archive = subprocess.check_output(["git", "archive", revision], cwd=CHECKOUT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=folder, check=True)
    (folder / "conf").rename(folder / "torchsep/conf")  # as in a wheel


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="a folder of recordings, as docs/experiments.md lays it out")
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--rounds", type=int, default=5)
    arguments, met, rows = parser.parse_args(), [], {}
    print(harness.describe_machine())
    with ExitStack() as stack:
        folder, released = (Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(2))
        unpack(RELEASE, released)
        mixtures = {
            prefix + case: images_of(case, arguments.data, seconds, rests=False).sum(0).astype(np.float32)
            for case in ("panned", "room")
            for prefix, seconds in (("", 10), ("long_", 360))
        }
        np.savez(folder / "mixtures", **mixtures)
        speech = arguments.data.resolve() / "train/speech"
        old, new = (stack.enter_context(serve(package, folder, speech)) for package in (released, CHECKOUT))
        turns = {RELEASE: (old, 2, False), "one core": (new, 1, False), "now": (new, 2, False), "busy": (new, 2, True)}
        for name in arguments.only:
            call, target, gain = CALLS[name]
            long = "long_" in call  # one round of it takes minutes, and evens out by itself
            for server in (old, new):
                seconds_of(server, call.replace("long_", ""), 2)
            rounds = [
                [seconds_of(tree, call, *how) for tree, *how in turns.values()]
                for _ in range(1 if long else arguments.rounds)
            ]
            times = dict(zip(turns, map(statistics.median, zip(*rounds, strict=True)), strict=True))
            print(f"{name}: " + ", ".join(f"{turn} {seconds:.2f} s" for turn, seconds in times.items()))
            rows[name] = times["now"], *(times[turn] / times["now"] for turn in ("one core", "busy"))
            met += [
                harness.verdict(f"{name}: times as fast as {RELEASE}", times[RELEASE] / times["now"], at_least=target),
                harness.verdict(f"{name}: time beside a busy process", times["busy"] / times["now"], at_most=2),
            ]
            if harness.device.type == "cpu":
                met.append(
                    harness.verdict(f"{name}: two cores over one", times["one core"] / times["now"], at_least=gain)
                )
    header = "call", "seconds", "speed on two cores over one", "time when busy over idle"
    harness.table("calls", header, rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
