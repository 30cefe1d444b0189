"""Speech in noise: `method=speech` beside noisereduce and doing nothing, and the command's time and memory."""

import harness  # isort: skip

import logging
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import noisereduce
import numpy as np
from pesq import pesq
from scipy.signal import resample_poly

from torchsep.io.reading import read_audio
from torchsep.metrics import si_sdr

RATE, FULL_RATE = 16_000, 44_100
Pairs = list[list[np.ndarray]]


def ours(noisy: np.ndarray, rate: int, *overrides: str, method: Any = "speech") -> np.ndarray:
    return harness.separate(noisy, rate, method, overrides=overrides).images[0, 0].cpu().numpy()


ENHANCERS = {
    "doing nothing": lambda noisy, _: noisy,
    "noisereduce": noisereduce.reduce_noise,
    "noisereduce, stationary": partial(noisereduce.reduce_noise, stationary=True),
    "speech": ours,
    "speech, leave.reduction_db=20": lambda noisy, rate: ours(noisy, rate, "leave.reduction_db=20"),
    "speech, then nmf": partial(ours, method=[{"layer": "mask-net", "network": "speech"}, "nmf"]),
}


def at_full_rate(pairs: Pairs) -> np.ndarray:
    noisy = resample_poly(np.concatenate([speech + noise for speech, noise in pairs]), FULL_RATE, RATE)
    return (0.9 * noisy / np.abs(noisy).max()).astype(np.float32)


def quality(pairs: Pairs) -> Iterator[bool]:
    rows, means, long = {}, {}, at_full_rate(pairs)
    for name, enhance in ENHANCERS.items():
        found = [(speech, enhance(speech + noise, RATE)) for speech, noise in pairs]
        ratios = np.array([float(si_sdr(speech, voice)) for speech, voice in found])
        heard = np.array([pesq(RATE, speech, voice, "wb") for speech, voice in found])
        rows[name], means[name] = [harness.mean_of(ratios), f"{heard.mean():.2f}", "", ""], ratios.mean()
        if name != "doing nothing":
            clean = means[f"{name}, clean"] = np.mean([float(si_sdr(x, enhance(x, RATE))) for x, _ in pairs])
            seconds = harness.race({name: partial(enhance, long, FULL_RATE)}, 3)[name]
            rows[name][2:] = f"{clean:.1f}", f"{len(long) / FULL_RATE / seconds:.0f}"
    harness.table("speech", ["method", "SI-SDR", "PESQ", "SI-SDR of clean speech", "times real time"], rows)
    peer = max(means[name] for name in ENHANCERS if not name.startswith("speech"))
    yield harness.verdict(
        "speech: dB over the best of noisereduce and doing nothing", means["speech"] - peer, at_least=5
    )
    yield harness.verdict("speech: SI-SDR of clean speech", means["speech, clean"], at_least=30)


def command(pairs: Pairs, lengths: list[float], scratch: Path) -> Iterator[bool]:
    loop = at_full_rate(pairs)[:, None]
    runs = [harness.time_looped(scratch / "talk.wav", loop, FULL_RATE, minutes, "method=speech") for minutes in lengths]
    harness.table("speech-command", *harness.timings(runs))
    for run in runs:
        yield from run.verdicts("speech", speed=40, peak=2)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("pairs", type=Path, help="folders that each hold speech.flac and noise.flac, 16 kHz mono")
    parser.add_argument("--minutes", nargs="*", type=float, default=[6, 60])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    folders = sorted(arguments.pairs.iterdir())
    pairs = [[read_audio(folder / f"{name}.flac")[0][0] for name in ("speech", "noise")] for folder in folders]
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        met = [*quality(pairs), *command(pairs, arguments.minutes, Path(scratch))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
