"""`gsmm-map` against multiplicative updates on every pair in NumPy, and KL-NMF training against its peers."""

import harness  # isort: skip

import argparse
import itertools
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.decomposition import non_negative_factorization
from torchnmf.nmf import NMF

import torchsep
from torchsep.audio.folders import audio_files
from torchsep.audio.reading import read_audio
from torchsep.audio.stft import Stft
from torchsep.fitting import Fitting
from torchsep.kernels.planes import power
from torchsep.metrics import si_sdr
from torchsep.spectral.model import codebooks
from torchsep.training.corpus import PIECE_SECONDS
from torchsep.training.learners import NmfLearner
from torchsep.training.loop import iterate
from torchsep.training.store import Store
from torchsep.training.team import Team

RATE, STFT = 16_000, Stft(512, 256, "hamming")
UPDATES, NMF_ITERATIONS = 50, 20


def load(path: Path, seconds: int | None = None) -> np.ndarray:
    audio, rate = read_audio(path)
    if rate != RATE:
        sys.exit(f"{path} is not at {RATE} Hz")
    wave = audio.mean(0)[: seconds and seconds * RATE]
    return wave / wave.std()


def numpy_gsmm_map(mixture: np.ndarray, models: list[torchsep.Model]) -> np.ndarray:
    """The first source by eqs. 3.8, 2.49 and 2.10. Each update covers all frames with matrix products, in place."""
    first, second = (codebooks(model)[0] for model in models)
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
            loss = total @ shapes.T
            total *= total
            total *= observed
            gains *= total @ shapes.T / loss
        np.matmul(gains, shapes, out=total)
        score = np.log(float(first.weights[i] * second.weights[j])) - (observed / total + np.log(total)).sum(-1)
        better = score > best
        best[better], mask[better] = score[better], gains[better, :1] * shapes[0] / total[better]
    return STFT.synthesise(spectrum * torch.from_numpy(mask), len(mixture)).numpy()


def race_gsmm_map(data: Path) -> bool:
    models = [torchsep.train(data / "train" / name, "gsmm") for name in ("speech", "piano")]
    ratios, gaps = [], []
    for paths in zip(*(audio_files([data / "test" / name])[:3] for name in ("speech", "piano")), strict=True):
        speech, piano = (load(path, 10) for path in paths)
        mixture, stems = speech + piano, {}

        def ours(mixture: np.ndarray = mixture, stems: dict = stems) -> None:
            stems["torchsep"] = torchsep.separate(mixture, RATE, "gsmm-map", models=models).images[0, 0].cpu()

        def peer(mixture: np.ndarray = mixture, stems: dict = stems) -> None:
            stems["NumPy"] = numpy_gsmm_map(mixture, models)

        seconds = harness.race({"NumPy": peer}, rounds=1) | harness.race({"torchsep": ours}, rounds=1, repeats=9)
        scores = {name: float(si_sdr(speech, stem)) for name, stem in stems.items()}
        print(", ".join(f"{name} {seconds[name]:.3f} s, {scores[name]:.2f} dB" for name in seconds))
        ratios.append(seconds["NumPy"] / seconds["torchsep"])
        gaps.append(scores["torchsep"] - scores["NumPy"])
    fast = harness.verdict("gsmm-map, times as fast as NumPy", np.median(ratios), at_least=30)
    return harness.verdict("gsmm-map, dB over NumPy", np.mean(gaps), at_least=-0.1) and fast


def race_nmf(data: Path) -> bool:
    wave = np.resize(np.concatenate([load(path) for path in audio_files([data / "train/speech"])]), 600 * RATE)
    learner = NmfLearner()
    target = learner.select(power(STFT.analyse(torch.from_numpy(wave).float())))
    batches, start = target.chunk(600 // PIECE_SECONDS), learner.start(target, Fitting())
    first = learner.first_memory(target, start)

    def ours(count: int) -> None:
        parameters, memories = start, Store(np.inf)
        for memory in first.chunk(len(batches)):
            memories.append(memory)
        for _ in range(count):
            parameters = iterate(learner, parameters, batches, memories, Team(target.device))

    def scikit_learn(count: int) -> None:
        factors = first.numpy().copy(), start["bases"][:, 0].numpy().copy()
        settings = {"init": "custom", "solver": "mu", "beta_loss": 1, "tol": 0, "max_iter": count}
        non_negative_factorization(target.numpy(), *factors, learner.states, **settings)

    def torchnmf(count: int) -> None:
        NMF(W=start["bases"][:, 0].T.clone(), H=first.clone()).fit(target, beta=1, tol=0, max_iter=count)

    # The peers check their input once in a call, so the time of a call with one iteration is taken off.
    contenders = {"torchsep": ours, "scikit-learn": scikit_learn, "torchnmf": torchnmf}
    short, long = (
        harness.race({name: partial(run, count) for name, run in contenders.items()}, rounds=3)
        for count in (1, 1 + NMF_ITERATIONS)
    )
    seconds = {name: (long[name] - short[name]) / NMF_ITERATIONS for name in contenders}
    print("a KL-NMF iteration: " + ", ".join(f"{name} {1e3 * value:.1f} ms" for name, value in seconds.items()))
    ratio = min(seconds["scikit-learn"], seconds["torchnmf"]) / seconds["torchsep"]
    return harness.verdict("KL-NMF, times as fast as the faster peer", ratio, at_least=2.5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="16 kHz files in train/speech, train/piano, test/speech and test/piano")
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    print(harness.describe_machine())
    return 0 if all([race_gsmm_map(data), race_nmf(data)]) else 1


if __name__ == "__main__":
    sys.exit(main())
