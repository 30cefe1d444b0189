"""Spectral NMF (Arberet 2012, sections 2.4 and 5.2)."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels import nmf
from torchsep.kernels.noisy import standardise


@dataclass(frozen=True)
class Nmf:
    """Activations (..., frame, rank) and bases (..., rank, freq)."""

    activations: Tensor
    bases: Tensor

    def decode(self) -> Tensor:
        """The variances (..., frame, freq): eq. 10."""
        return self.activations @ self.bases


def kl_start(power: Tensor, rank: int, iterations: int, fitting: Fitting, on_magnitude: bool = False) -> Nmf:
    """Factorise power (..., frame, freq) of mean level about 1 under the KL divergence, from a random start.

    `on_magnitude` factorises its square root and squares the factors, which gives quiet parts more say.
    """
    frames, bins = power.shape[-2:]
    target = power.sqrt() if on_magnitude else power
    activations = (fitting.uniform(frames, rank, like=power) + 0.1).expand(*power.shape[:-2], -1, -1)
    bases = (fitting.uniform(rank, bins, like=power) + 0.1).expand(*power.shape[:-2], -1, -1)
    for _ in range(iterations):
        activations, bases = nmf.kl_step(target, activations, bases)
        fitting.tick()
    if on_magnitude:
        activations, bases = nmf.normalise(activations, bases)
        activations, bases = nmf.normalise(activations.square(), bases.square())
        bases = bases * power.sum(-2, keepdim=True) / nmf.product(activations, bases).sum(-2, keepdim=True)
        bases = bases.clamp_min(nmf.MIN_FACTOR)
    return Nmf(*nmf.normalise(activations, bases))


def fit_nmf(
    power: Tensor, noise: Tensor | float, *, rank: int, iterations: int, start_iterations: int, fitting: Fitting
) -> tuple[Nmf, Tensor]:
    """Algorithm 2 from a KL start, on power (..., frame, freq) with error variance `noise`.

    Returns the model and the log-likelihood per point before each iteration, (..., iteration).
    """
    standard = standardise(power, noise)

    def step(model: Nmf) -> tuple[Nmf, Tensor]:
        activations, bases, log_likelihood = nmf.em_step(standard.data, model.activations, model.bases)
        return Nmf(activations, bases), log_likelihood

    model, history = fitting.iterate(step, kl_start(standard.filled(), rank, start_iterations, fitting), iterations)
    return Nmf(model.activations * standard.level, model.bases), standard.per_point(history)
