"""Spectral GMM and GSMM (Arberet 2012, sections 2.2, 2.3 and 5.1)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.compiler import run_compiled
from torchsep.fitting import Fitting
from torchsep.kernels import gsmm
from torchsep.kernels.adaptation import reestimate
from torchsep.kernels.factorial import Statistics, rows
from torchsep.kernels.kmeans import kmeans
from torchsep.kernels.noisy import NoisyPower, standardise
from torchsep.kernels.planes import FLOOR

KMEANS_ITERATIONS, KMEANS_RESTARTS = 10, 4
START_FRAMES_PER_STATE = 16


@dataclass(frozen=True)
class Gmm:
    """Weights (..., state) and variance spectra (..., state, freq): eq. 5."""

    weights: Tensor
    spectra: Tensor


@dataclass(frozen=True)
class GmmFit:
    """A model, how it explains each frame, and the log-likelihood per point before each iteration."""

    model: Gmm
    gains: Tensor  # (..., state, frame); ones unless the model is scaled
    responsibilities: Tensor  # (..., state, frame)
    history: Tensor  # (..., iteration)

    def decode(self) -> Tensor:
        return likeliest_variances(self.model.spectra, self.gains, self.responsibilities)


def likeliest_variances(spectra: Tensor, gains: Tensor, responsibilities: Tensor) -> Tensor:
    """The variances (..., frame, freq) of each frame's most likely state: eqs. 24 and 9."""
    state = responsibilities.argmax(-2, keepdim=True)
    return rows(spectra, state.squeeze(-2)) * gains.take_along_dim(state, -2).mT


def fit_gmm(
    power: Tensor, noise: Tensor | float, *, states: int, iterations: int, scaled: bool, fitting: Fitting
) -> GmmFit:
    """Algorithm 1 from a K-means start, on power (..., frame, freq) with error variance `noise`.

    With `scaled` the model is a GSMM: every state has a free gain in every frame.
    """
    standard = standardise(power, noise)
    model, gains = kmeans_start(standard.filled(), states, scaled, fitting)
    expect = expectation(standard.data, scaled, fitting.compile)
    (model, gains), history = fitting.iterate(functools.partial(em_step, expect), (model, gains), iterations)
    return GmmFit(
        Gmm(model.weights, model.spectra * standard.level),
        gains,
        expect(model, gains).responsibilities,
        standard.per_point(history),
    )


def adapt_gmm(
    power: Tensor, chosen: Tensor, general: Gmm, *, relevance: float, states: int, iterations: int, fitting: Fitting
) -> Gmm:
    """Ozerov 2007, eq. 15, on the frames of clean power (..., frame, freq) where `chosen` (..., frame) is 1.

    With no `relevance` the general model plays no part: `states` are learned from a K-means start.
    """
    model = general
    if not relevance:
        count = min(power.shape[-2], START_FRAMES_PER_STATE * states)
        marks = (torch.arange(count, dtype=power.dtype, device=power.device) + 0.5) / count * chosen.sum(-1, True)
        spread = torch.searchsorted(chosen.cumsum(-1), marks).clamp_max(power.shape[-2] - 1)
        model, _ = kmeans_start(rows(power, spread), states, False, fitting, restarts=1)
    on_host = power.device.type == "cpu"  # elsewhere, looking at a value would stall the device
    if on_host:
        first = chosen.argsort(dim=-1, descending=True, stable=True)[..., : int(chosen.sum(-1).max())]
        power, chosen = rows(power, first), chosen.gather(-1, first)
    for _ in range(iterations):
        odds = gsmm.expect_clean(power, model.weights, model.spectra, scaled=False)[0] * chosen.unsqueeze(-2)
        prior = general if relevance else model
        weights, spectra = reestimate(prior.weights, prior.spectra, Statistics(odds.sum(-1), odds @ power), relevance)
        if on_host and torch.equal(spectra, model.spectra) and torch.equal(weights, model.weights):
            break
        model = Gmm(weights, spectra)
    return model


def expectation(data: NoisyPower, scaled: bool, compiled: bool) -> Callable[[Gmm, Tensor], gsmm.Expectation]:
    """The E-step on this data, as a function of the model and its gains."""
    transposed = NoisyPower(*(plane.mT.contiguous() for plane in data)) if compiled else None

    def expect(model: Gmm, gains: Tensor) -> gsmm.Expectation:
        arguments = model.weights, model.spectra, gains, scaled
        result = run_compiled(gsmm.expect_fused, data, transposed, *arguments) if compiled else None
        return result or gsmm.expect_blocked(data, *arguments)

    return expect


def em_step(
    expect: Callable[[Gmm, Tensor], gsmm.Expectation], state: tuple[Gmm, Tensor]
) -> tuple[tuple[Gmm, Tensor], Tensor]:
    """One iteration: the next model and gains, and the log-likelihood (...) of the given ones."""
    model, gains = state
    expected = expect(model, gains)
    return (Gmm(*gsmm.maximise(model.spectra, gains, expected)), expected.gains), expected.log_likelihood.sum(-1)


def kmeans_start(
    power: Tensor, states: int, scaled: bool, fitting: Fitting, restarts: int = KMEANS_RESTARTS
) -> tuple[Gmm, Tensor]:
    """A model of power (..., frame, freq) with a state for each cluster of frames, and its gains."""
    loudness = power.mean(-1, keepdim=True)
    # On power the few loudest bins decide every distance, and on its logarithm the many silent ones do.
    features = (power / loudness if scaled else power).sqrt().sqrt()
    members = kmeans(features, fitting.uniform(states, restarts, like=power), KMEANS_ITERATIONS)
    # A trace of every frame gives an empty cluster the mean spectrum.
    members = members + 1e-6 / power.shape[-2]
    counts = members.sum(-1, keepdim=True)
    spectra = (members @ power / counts).clamp_min(FLOOR)
    gains = (loudness.mT / spectra.mean(-1, keepdim=True)) if scaled else torch.ones_like(members)
    return Gmm((counts / counts.sum(-2, keepdim=True)).squeeze(-1), spectra), gains.clamp_min(gsmm.MIN_GAIN)
