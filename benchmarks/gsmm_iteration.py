"""One decoupled GSMM iteration (3 sources, 10 s at 16 kHz, 8 states) against NumPy in float64."""

import harness  # isort: skip

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax

from torchsep.audio.stft import Stft
from torchsep.compiler import can_compile
from torchsep.experiments.piece import play
from torchsep.fitting import Fitting
from torchsep.kernels import gsmm
from torchsep.kernels.noisy import standardise
from torchsep.kernels.planes import FLOOR
from torchsep.methods.layer import build_stack, run_stack
from torchsep.methods.mixture import Mixture
from torchsep.plan import pick_device
from torchsep.spatial.models import RankOne
from torchsep.spectral.gmm import em_step, expectation, fit_gmm

RATE, SECONDS, STATES = 16_000, 10, 8


def numpy_iteration(
    observed: np.ndarray, noise: np.ndarray, weights: np.ndarray, spectra: np.ndarray, gains: np.ndarray
) -> Callable[[], np.ndarray]:
    """The same algebra as ours, vectorised over frames and bins, in place, with BLAS for the sums."""
    sources, frames, bins = observed.shape
    total, slopes, cost = np.empty((frames, bins)), np.empty((STATES, frames, bins)), np.empty((STATES, frames))

    def iterate() -> np.ndarray:
        new_spectra = spectra.copy()
        for n in range(sources):
            new_gains = np.empty_like(cost)
            for k, slope in enumerate(slopes):
                np.multiply(gains[n, k, :, None], spectra[n, k], out=total)
                np.add(total, noise[n], out=total)
                np.divide(observed[n], total, out=slope)
                slope -= 1
                cost[k] = slope.sum(1)
                slope /= total
                cost[k] += np.log(total, out=total).sum(1)
                new_gains[k] = gains[n, k] + gains[n, k] ** 2 * (slope @ spectra[n, k]) / bins
            gamma = softmax(np.log(weights[n] + 1e-300)[:, None] - cost, axis=0)
            kept = gamma * gains[n] / new_gains
            for k in np.flatnonzero(gamma.sum(1) > gsmm.MIN_COUNT):
                factor = kept[k].sum() + spectra[n, k] * ((kept[k] * gains[n, k]) @ slopes[k])
                new_spectra[n, k] = spectra[n, k] * factor / gamma[k].sum()
        return np.maximum(new_spectra, FLOOR)

    return iterate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    device = pick_device(parser.parse_args().device)

    sources = np.stack([np.resize(part, SECONDS * RATE) for part in play(RATE).values()])[:3]
    angles = np.radians([10, 45, 80])
    mixing = torch.tensor(np.stack([np.cos(angles), np.sin(angles)]), dtype=torch.float32, device=device)
    mixture = Mixture(
        mixing @ torch.from_numpy(sources).to(mixing), RATE, Stft(2048, 1024), 3, RankOne(mixing.unsqueeze(-1))
    )
    estimate = run_stack(build_stack(["lgm"]), mixture, Fitting()).estimate
    data = standardise(estimate.power, estimate.variance).data
    fit = fit_gmm(*data, states=STATES, iterations=10, scaled=True, fitting=Fitting())
    state = fit.model, fit.gains

    arrays = (tensor.double().cpu().numpy() for tensor in (*data, fit.model.weights, fit.model.spectra, fit.gains))
    peer = numpy_iteration(*arrays)
    eager, compiled = (expectation(data, scaled=True, compiled=flag) for flag in (False, True))
    start = time.perf_counter()
    for expect in (eager, compiled):
        ours = em_step(expect, state)[0][0].spectra.cpu().numpy()
        if not np.mean(abs(ours / peer() - 1)) < 1e-3:
            sys.exit("the contenders do not compute the same spectra")
    print(f"{harness.describe_machine()}; {device}; compiling took {time.perf_counter() - start:.0f} s")
    if not can_compile(gsmm.expect_fused):
        sys.exit("torch.compile does not work here, so there is no compiled time to report")

    contenders = {"numpy": peer, "eager": lambda: em_step(eager, state), "compiled": lambda: em_step(compiled, state)}
    seconds = harness.race(contenders, rounds=8, repeats=20)
    print(", ".join(f"{name} {1e3 * value:.1f} ms" for name, value in seconds.items()))
    met = [
        harness.verdict(f"{name}, times as fast as NumPy", seconds["numpy"] / seconds[name], at_least=target)
        for name, target in (("eager", 3), ("compiled", 8))
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
