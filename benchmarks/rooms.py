"""Blind separation in simulated rooms: SDR and time beside ssspy's CACGMM and pyroomacoustics' FastMNMF2.

Everything runs 40 iterations on El Chami's STFT, and is timed from waveform to waveforms, alignment included.
"""

import harness  # isort: skip

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pyroomacoustics.bss import fastmnmf2
from scipy.signal import istft, stft
from ssspy.bss.cacgmm import CACGMM

from torchsep.experiments.rooms import room_images
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio

RATE, SAMPLES, ITERATIONS = 16_000, 160_000, 40
FRAMING = {"window": "hann", "nperseg": 2048, "noverlap": 1536}
# The paper's EM alone: one start, and a quasi-Newton step in every iteration but the first.
PLAIN = "restarts=1 start_iterations=1 guided_iterations=0 iterations=39 emphasis=0 tolerance=0"
# (sources, reverberation time in s, microphone spacing in m)
ROOMS = ((3, 0.13, 0.05), (3, 0.25, 1.0), (4, 0.13, 1.0), (4, 0.25, 0.05))


def cacgmm(mixture: np.ndarray, sources: int) -> np.ndarray:
    spectrum = stft(mixture, **FRAMING)[2]
    model = CACGMM(sources, record_loss=False, rng=np.random.default_rng(0))
    model(spectrum, n_iter=ITERATIONS)
    return istft(model.posterior[:, None] * spectrum, **FRAMING)[1][..., :SAMPLES]


def fast_mnmf(mixture: np.ndarray, sources: int) -> np.ndarray:
    np.random.seed(0)  # noqa: NPY002  (it draws from the global generator)
    spectra = fastmnmf2(stft(mixture, **FRAMING)[2].T, n_src=sources, n_iter=ITERATIONS, mic_index="all")
    return istft(spectra.transpose(3, 0, 2, 1), **FRAMING)[1][..., :SAMPLES]


def ours(method: str, *overrides: str) -> Callable[[np.ndarray, int], np.ndarray]:
    def run(mixture: np.ndarray, sources: int) -> np.ndarray:
        return harness.separate(mixture, RATE, method, n_sources=sources, overrides=overrides).images.cpu().numpy()

    return run


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("speech", type=Path, help="a folder of four or more mono recordings at 16 kHz")
    recordings = [read_audio(path) for path in audio_files([parser.parse_args().speech])]
    voices = [np.resize(audio[0], SAMPLES) for audio, rate in recordings if rate == RATE]
    if len(voices) < 4:
        sys.exit("the folder needs four or more recordings at 16 kHz")

    # ild-ipd's three stages add up to 40 iterations, and with no tolerance it runs them all.
    contenders = {
        "CACGMM": cacgmm,
        "FastMNMF2": fast_mnmf,
        "ild-ipd": ours("ild-ipd", "ild-ipd.tolerance=0"),
        "plain EM": ours("ild-ipd", *(f"ild-ipd.{setting}" for setting in PLAIN.split())),
        "auto": ours("auto"),
    }
    results = defaultdict(list)
    for seed, (count, rt60, spacing) in enumerate(ROOMS * 3):
        chosen = np.stack([voices[index] for index in np.random.default_rng(seed).permutation(len(voices))[:count]])
        images = room_images(chosen / chosen.std(1, keepdims=True), RATE, rt60=rt60, spacing=spacing)
        for name, contender in contenders.items():
            time.sleep(0.2)
            start = harness.clock()
            estimates = contender(images.sum(0), count)
            results[name].append((harness.clock() - start, harness.matched_sdr(images, estimates)))

    print(harness.describe_machine())
    seconds, sdr = ({name: np.mean(rows, 0)[column] for name, rows in results.items()} for column in (0, 1))
    rows = {name: [harness.mean_of(score for _, score in results[name]), seconds[name]] for name in contenders}
    harness.table("room-peers", ["method", "SDR (dB)", "seconds"], rows)
    met = [
        harness.verdict("ild-ipd, times as fast as CACGMM", seconds["CACGMM"] / seconds["ild-ipd"], at_least=30),
        harness.verdict("ild-ipd, dB over CACGMM", sdr["ild-ipd"] - sdr["CACGMM"], at_least=1.5),
        harness.verdict("auto, times as fast as CACGMM", seconds["CACGMM"] / seconds["auto"], at_least=1),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
