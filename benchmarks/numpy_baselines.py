"""Kernels that no library has, in NumPy: our algebra, vectorised, with BLAS for the sums and few temporaries.

These are baselines of our own, and work in the precision of their arguments. Each returns a function that does one
iteration, with whatever depends on the data alone worked out before.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from torchsep.kernels.codebooks.joint_gains import GAIN_RANGE, LEVELS_DB
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral.gsmm import MIN_COUNT

Array = np.ndarray
Step = Callable[[], Array]


def stereo_slopes(separation: Array, cancelled: Array, prior: Array) -> tuple[Array, Array, Array, Array]:
    """The numerator and denominator of every variance, and the two terms of the log-likelihood."""
    denominator = np.tensordot(separation, prior, 1)
    inverse = 2 / np.einsum("ntf,ntf->tf", prior, denominator)
    quadratic = np.einsum("ntf,ntf->tf", prior, cancelled) * inverse
    numerator = denominator * quadratic
    numerator -= cancelled
    numerator *= inverse
    denominator *= inverse
    return numerator, denominator, inverse, quadratic


def lgm(separation: Array, cancelled: Array, prior: Array) -> Step:
    def step() -> Array:
        numerator, denominator, inverse, quadratic = stereo_slopes(separation, cancelled, prior)
        np.log(inverse, out=inverse).sum() - quadratic.sum()
        numerator /= denominator
        numerator *= prior
        return np.maximum(numerator, FLOOR, out=numerator)

    return step


def mnmf(separation: Array, cancelled: Array, activations: Array, bases: Array) -> Step:
    def step() -> Array:
        numerator, denominator, inverse, quadratic = stereo_slopes(separation, cancelled, activations @ bases + FLOOR)
        np.log(inverse, out=inverse).sum() - quadratic.sum()
        rows = activations * (numerator @ bases.swapaxes(1, 2)) / (denominator @ bases.swapaxes(1, 2))
        numerator, denominator, _, _ = stereo_slopes(separation, cancelled, rows @ bases + FLOOR)
        new = bases * (rows.swapaxes(1, 2) @ numerator) / (rows.swapaxes(1, 2) @ denominator)
        return new / new.mean(-1, keepdims=True)

    return step


def gsmm(observed: Array, noise: Array, weights: Array, spectra: Array, gains: Array, scaled: bool) -> Step:
    """A GMM, unless it is `scaled`, needs no gains."""
    (sources, frames, bins), states = observed.shape, weights.shape[-1]
    shapes = (frames, bins), (states, frames, bins), (states, frames)
    total, slopes, cost = (np.empty(shape, observed.dtype) for shape in shapes)

    def step() -> Array:
        new_spectra = spectra.copy()
        for n in range(sources):
            new_gains = np.ones_like(cost)
            for k, slope in enumerate(slopes):
                model = np.multiply(gains[n, k, :, None], spectra[n, k], out=total) if scaled else spectra[n, k]
                np.add(model, noise[n], out=total)
                np.divide(observed[n], total, out=slope)
                slope -= 1
                cost[k] = slope.sum(1)
                slope /= total
                cost[k] += np.log(total, out=total).sum(1)
                if scaled:
                    new_gains[k] = gains[n, k] + gains[n, k] ** 2 * (slope @ spectra[n, k]) / bins
            gamma = softmax(np.log(weights[n] + 1e-30)[:, None] - cost, axis=0)
            kept = gamma * gains[n] / new_gains
            for k in np.flatnonzero(gamma.sum(1) > MIN_COUNT):
                factor = kept[k].sum() + spectra[n, k] * ((kept[k] * gains[n, k]) @ slopes[k])
                new_spectra[n, k] = spectra[n, k] * factor / gamma[k].sum()
        return np.maximum(new_spectra, FLOOR)

    return step


def noisy_nmf(observed: Array, noise: Array, activations: Array, bases: Array) -> Step:
    _, frames, bins = observed.shape

    def step() -> Array:
        total = activations @ bases
        total += noise
        slope = observed / total
        cost = slope.sum()
        slope -= 1
        slope /= total
        cost += np.log(total, out=total).sum()
        new = bases * (1 + bases * (activations.swapaxes(1, 2) @ slope) / frames)
        change = bases / new
        activations * (change.mean(-1)[:, None] + activations * (slope @ (bases * change).swapaxes(1, 2)) / bins)
        return new / new.mean(-1, keepdims=True)

    return step


def pair_gains(power: Array, weights: list[Array], spectra: list[Array], leading: int, iterations: int) -> Step:
    """The grid of ratios, then eq. 3.8 on the leaders. It returns each frame's best score."""
    first, second = (table / table.mean(-1, keepdims=True) for table in spectra)
    grid = np.array([row for row in itertools.product(LEVELS_DB, repeat=2) if 0 in row])
    grid, prior, bins = (10 ** (grid / 10)).astype(power.dtype), np.log(np.outer(*weights)).ravel(), power.shape[-1]

    def step() -> Array:
        best = np.full((len(power), len(prior)), -np.inf, power.dtype)
        rows, scales = np.zeros(best.shape, int), np.zeros_like(best)
        for row, (a, b) in enumerate(grid):
            inverse = 1 / (a * first[:, None] + b * second).reshape(-1, bins)
            scale = power @ inverse.T / bins
            score = np.log(inverse).sum(-1) - bins * np.log(scale)
            better = score > best
            for target, value in ((best, score), (rows, row), (scales, scale)):
                np.copyto(target, value, where=better)
        leaders = np.argpartition(best + prior, -leading)[:, -leading:]
        gains = grid[np.take_along_axis(rows, leaders, 1)] * np.take_along_axis(scales, leaders, 1)[..., None]
        shapes = np.stack([first[leaders // len(second)], second[leaders % len(second)]], -2)
        gains, heard = gains[..., None, :], power[:, None, None]
        low, high = (bound * gains.max(-1, keepdims=True) for bound in GAIN_RANGE)
        for _ in range(iterations):
            inverse = 1 / (gains @ shapes)
            denominator = inverse @ shapes.swapaxes(2, 3)
            inverse *= inverse
            inverse *= heard
            gains = np.clip(gains * (inverse @ shapes.swapaxes(2, 3)) / denominator, low, high)
        total = gains @ shapes
        return -(heard / total + np.log(np.pi * total)).sum((2, 3)).min(1)

    return step


def factorial(power: Array, weights: list[Array], spectra: list[Array]) -> Step:
    """Ozerov's Algorithm 1 as matrix products. It returns the first model's energies."""
    shape = len(spectra[0]), len(spectra[1]), -1

    def step() -> Array:
        inverse = 1 / (spectra[0][:, None] + spectra[1]).reshape(-1, power.shape[-1])
        posterior = softmax(np.log(np.outer(*weights)).ravel() + np.log(inverse).sum(-1) - power @ inverse.T, axis=1)
        counts, observed = posterior.sum(0)[:, None], posterior.T @ power
        observed *= inverse
        observed -= counts
        observed *= inverse
        sums = [(counts.reshape(shape).sum(axis), observed.reshape(shape).sum(axis)) for axis in (1, 0)]
        energies = [table * (count + table * slope) for table, (count, slope) in zip(spectra, sums, strict=True)]
        return energies[0]

    return step


def global_em(separation: Array, cancelled: Array, weights: Array, spectra: Array) -> Step:
    """The same over the joint states of a stereo mixture. It returns every source's energies."""
    sources, states, bins = spectra.shape
    joint = np.indices([states] * sources).reshape(sources, -1)
    members = (joint[:, None] == np.arange(states)[:, None]).astype(spectra.dtype)
    features = np.ascontiguousarray(cancelled.swapaxes(0, 1)).reshape(cancelled.shape[1], -1)

    def step() -> Array:
        variances = np.take_along_axis(spectra, joint[..., None], 1)
        precision = np.tensordot(separation, variances, 1)
        inverse = 2 / np.einsum("njf,njf->jf", variances, precision)
        table = (variances.swapaxes(0, 1) * inverse[:, None]).reshape(len(inverse), -1)
        prior = np.log(np.take_along_axis(weights, joint, 1)).sum(0)
        posterior = softmax(prior + np.log(inverse).sum(-1) - features @ table.T, axis=1)
        mass, heard = posterior.sum(0), (posterior.T @ features).reshape(-1, sources, bins).swapaxes(0, 1) * inverse
        precision *= inverse * (np.einsum("njf,njf->jf", variances, heard) - mass[:, None])
        precision -= heard
        return spectra * ((members @ mass)[..., None] + spectra * (members @ precision))

    return step
