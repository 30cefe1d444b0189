"""`auto` against 40 iterations of ssspy's CACGMM on one recording: time, and the peak memory of the whole command."""

import harness  # isort: skip

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import stft
from ssspy.bss.cacgmm import CACGMM

from torchsep.io.reading import read_audio


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("mixture", type=Path)
    parser.add_argument("--sources", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        peak, _ = harness.run_command("separate", arguments.mixture, f"--sources={arguments.sources}", "-o", folder)
    audio, rate = read_audio(arguments.mixture)
    spectrum = stft(audio, window="hann", nperseg=2048)[2]

    def peer() -> object:
        # Only its iterations are timed: no STFT, no loss curve and no permutation alignment.
        model = CACGMM(arguments.sources, permutation_alignment=False, record_loss=False, rng=np.random.default_rng(0))
        return model(spectrum, n_iter=40)

    seconds = harness.race(
        {"CACGMM": peer, "auto": lambda: harness.separate(audio, rate, n_sources=arguments.sources)}, rounds=3
    )
    print(harness.describe_machine())
    row = seconds["auto"], seconds["CACGMM"], peak
    harness.table(
        "panned-mix",
        ["mix", "auto (s)", "CACGMM (s)", "peak of the command (GB)"],
        {arguments.mixture.parent.name: row},
    )
    fast = harness.verdict("auto, times as fast as CACGMM", seconds["CACGMM"] / seconds["auto"], at_least=1)
    small = harness.verdict("peak memory in GB", peak, at_most=1.5)
    return 0 if fast and small else 1


if __name__ == "__main__":
    sys.exit(main())
