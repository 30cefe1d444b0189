"""`gsmm-map` against multiplicative updates on every pair in NumPy."""

import harness  # isort: skip

import itertools
import sys
from pathlib import Path

import numpy as np
import torch

import torchsep
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.kernels.planes import power
from torchsep.kernels.signal.stft import Stft
from torchsep.metrics import si_sdr

RATE, STFT = 16_000, Stft(512, 256, "hamming")
UPDATES = 50


def load(path: Path, seconds: int | None = None) -> np.ndarray:
    audio, rate = read_audio(path)
    if rate != RATE:
        sys.exit(f"{path} is not at {RATE} Hz")
    wave = audio.mean(0)[: seconds and seconds * RATE]
    return wave / wave.std()


def numpy_gsmm_map(mixture: np.ndarray, models: list[torchsep.Model]) -> np.ndarray:
    """The first source by eqs. 3.8, 2.49 and 2.10. Each update covers all frames with matrix products, in place."""
    first, second = (model.codebooks[0] for model in models)
    spectrum = STFT.analyse(torch.from_numpy(mixture - mixture.mean()))
    observed = power(spectrum).numpy()
    observed *= float(first.mean_power.mean() + second.mean_power.mean()) / observed.mean()
    observed += first.floor + second.floor
    best, mask = np.full(len(observed), -np.inf), np.empty_like(observed)
    total = np.empty_like(observed)
    for i, j in itertools.product(range(len(first.weights)), range(len(second.weights))):
        shapes = np.stack([first.spectra[i], second.spectra[j]]).astype(float)
        gains = observed.mean(-1, keepdims=True) / shapes.mean(-1) / 2
        for _ in range(UPDATES):
            np.reciprocal(np.matmul(gains, shapes, out=total), out=total)
            denominator = total @ shapes.T
            total *= total
            total *= observed
            gains *= total @ shapes.T / denominator
        np.matmul(gains, shapes, out=total)
        score = np.log(float(first.weights[i] * second.weights[j])) - (observed / total + np.log(total)).sum(-1)
        better = score > best
        best[better], mask[better] = score[better], gains[better, :1] * shapes[0] / total[better]
    return STFT.synthesise(spectrum * torch.from_numpy(mask), len(mixture)).numpy()


def race_gsmm_map(data: Path) -> bool:
    models = [harness.train(data / "train" / name, "gsmm") for name in ("speech", "piano")]
    ratios, gaps, times = [], [], []
    for paths in zip(*(audio_files([data / "test" / name])[:3] for name in ("speech", "piano")), strict=True):
        speech, piano = (load(path, 10) for path in paths)
        mixture, stems = speech + piano, {}

        def ours(mixture: np.ndarray = mixture, stems: dict = stems) -> None:
            stems["torchsep"] = harness.separate(mixture, RATE, "gsmm-map", models=models).images[0, 0].cpu()

        def peer(mixture: np.ndarray = mixture, stems: dict = stems) -> None:
            stems["NumPy"] = numpy_gsmm_map(mixture, models)

        seconds = harness.race({"NumPy": peer}, rounds=1) | harness.race({"torchsep": ours}, rounds=1, repeats=9)
        scores = {name: float(si_sdr(speech, stem)) for name, stem in stems.items()}
        print(", ".join(f"{name} {seconds[name]:.3f} s, {scores[name]:.2f} dB" for name in seconds))
        ratios.append(seconds["NumPy"] / seconds["torchsep"])
        gaps.append(scores["torchsep"] - scores["NumPy"])
        times.append(seconds["torchsep"])
    row = np.median(times), f"{np.median(ratios):.0f}", np.mean(gaps)
    harness.table(
        "gsmm-map", ["method", "seconds", "times as fast as NumPy", "SDR over NumPy's (dB)"], {"gsmm-map": row}
    )
    fast = harness.verdict("gsmm-map, times as fast as NumPy", np.median(ratios), at_least=30)
    return harness.verdict("gsmm-map, dB over NumPy", np.mean(gaps), at_least=-0.1) and fast


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="16 kHz files in train/speech, train/piano, test/speech and test/piano")
    data = parser.parse_args().data
    print(harness.describe_machine())
    return 0 if race_gsmm_map(data) else 1


if __name__ == "__main__":
    sys.exit(main())
