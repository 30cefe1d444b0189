"""Decoupled decoding of trained GMMs: each source in turn, with the others' expected variances as its noise.

This is the E-step of Arberet 2012 with the models fixed. Its cost is linear in the sources and their states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.codebooks.factorial import Statistics
from torchsep.kernels.planes import FLOOR, add_up
from torchsep.kernels.spectral import gsmm, markov
from torchsep.kernels.spectral.noisy import NoisyPower
from torchsep.models.dictionary import by_source, concatenate_bases, encode
from torchsep.models.gmm import GMM, likeliest_variances

START_ITERATIONS = 20
# A source that commits to a state before the others have moved stays there, so the first turns are this much hotter.
FIRST_TEMPERATURE = 30.0


class StatePosterior(NamedTuple):
    """What is believed of one source."""

    responsibilities: Tensor  # (..., state, frame)
    gains: Tensor  # the same shape; ones unless the model is scaled
    seen: Statistics  # of a model that is not scaled

    def variances(self, spectra: Tensor, hard: bool = False) -> Tensor:
        """(..., frame, freq): the mean over states, or that of the likeliest."""
        if not hard:
            return (self.responsibilities * self.gains).mT @ spectra
        return likeliest_variances(spectra, self.gains, self.responsibilities)


def matching_gains(variances: Tensor, spectra: Tensor) -> Tensor:
    """The gains (..., state, frame) that give each state the level of variances (..., frame, freq)."""
    return (variances.mean(-1).unsqueeze(-2) / spectra.mean(-1, keepdim=True)).clamp_min(gsmm.MIN_GAIN)


def infer_states(
    data: NoisyPower,
    model: GMM,
    gains: Tensor,
    scaled: bool,
    temperature: float = 1,
    bin_weights: Tensor | None = None,
    transitions: Tensor | None = None,
) -> StatePosterior:
    """One E-step of one source, which also improves its gains if it is `scaled`."""
    spectra = model.spectra.expand(*gains.shape[:-2], -1, -1)
    found = gsmm.expect_blocked(data, model.weights, spectra, gains, scaled, temperature, bin_weights)
    responsibilities, counts = found.responsibilities, found.responsibilities.sum(-1)
    if transitions is not None:
        evidence = (responsibilities.mT / model.weights.unsqueeze(-2)).log()
        whole = [slice(None)]
        _, chained, _ = next(markov.smoothed(lambda _: evidence, whole, model.weights.unsqueeze(-2), [transitions]))
        responsibilities = chained.mT
    energies = (spectra * (counts.unsqueeze(-1) + spectra * found.slope)).clamp_min(0)
    return StatePosterior(responsibilities, found.gains, Statistics(counts, energies))


def decode_decoupled(
    power: Tensor,
    models: Sequence[GMM],
    *,
    scaled: bool,
    sweeps: int,
    temperature: float = 1,
    bin_weights: Tensor | None = None,
    transitions: Sequence[Tensor] | None = None,
) -> tuple[list[StatePosterior], Tensor]:
    """A belief about each source in power (..., frame, freq), and the log-likelihood (...) of their mean variances."""
    variances = _relaxed(power, models)
    gains = [
        matching_gains(source_variances, model.spectra)
        for source_variances, model in zip(variances, models, strict=True)
    ]
    gains = gains if scaled else [torch.ones_like(source_gains) for source_gains in gains]
    bin_weights = None if bin_weights is None else bin_weights / bin_weights.mean(-1, keepdim=True)
    for sweep in range(sweeps):
        heat = max(temperature, FIRST_TEMPERATURE ** (1 - (sweep + 1) / sweeps))
        beliefs = []
        for source, model in enumerate(models):
            noise = add_up([torch.full_like(power, FLOOR), *variances[:source], *variances[source + 1 :]])
            chain = transitions[source] if transitions else None
            beliefs.append(
                infer_states(NoisyPower(power, noise), model, gains[source], scaled, heat, bin_weights, chain)
            )
            gains[source], variances[source] = beliefs[-1].gains, beliefs[-1].variances(model.spectra)
    total = add_up(variances)
    return beliefs, -(power / total + (total * math.pi).log()).sum((-2, -1))


def _relaxed(power: Tensor, models: Sequence[GMM]) -> list[Tensor]:
    """Each source's variances if all states could sound at once, a convex problem with no start to get wrong."""
    bases = concatenate_bases([model.spectra.sqrt().unsqueeze(-2) for model in models], power.shape[:-2])
    parts = by_source(encode(power.sqrt(), bases, START_ITERATIONS), bases, [m.spectra.shape[-2] for m in models])
    return list(parts.square().unbind(-3))
