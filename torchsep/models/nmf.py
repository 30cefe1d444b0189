"""Spectral NMF on noisy estimates (Arberet 2012, sections 2.4 and 5.2)."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral import nmf
from torchsep.kernels.spectral.noisy import Standardised, standardise
from torchsep.models import checks
from torchsep.models.base import Fitted, fit_context
from torchsep.models.checks import Array
from torchsep.models.dictionary import encode
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class NMF(Fitted):
    """A Gaussian source whose variances have low rank (Arberet 2012, eq. 10): NMF under the Itakura-Saito cost.

    Attributes:
        activations: (..., frame, rank), in the units of the data.
        bases: (..., rank, freq), each with a mean of 1.
    """

    activations: Tensor
    bases: Tensor

    @classmethod
    def fit(
        cls,
        power: Array,
        rank: int = 8,
        *,
        noise: Array = 0.0,
        iterations: int = 40,
        start_iterations: int = 30,
        init: "NMF | None" = None,
        seed: int = 0,
        fitting: Fitting | None = None,
    ) -> Self:
        """Algorithm 2 on power (..., frame, freq) that was observed through `noise`; infinite noise marks a gap.

        It starts from a KL factorisation, or from `init`, whose activations are found anew if its frames differ in
        number. A layer passes its `fitting` for the seed.
        """
        checks.check_counts(rank=rank, iterations=iterations, start_iterations=start_iterations)
        with fit_context(seed, fitting) as run:
            standard = standardise(*checks.as_power(power, noise, values=fitting is None))

            def step(model: NMF) -> tuple[NMF, Tensor]:
                activations, bases, log_likelihood = nmf.noisy_step(standard.data, model.activations, model.bases)
                return NMF(activations, bases), log_likelihood

            if init is None:
                start = kl_start(standard.filled(), rank, start_iterations, run)
            else:
                start = restart(checks.check_init(init, NMF), standard.filled(), standard.level, start_iterations)
            model, history = run.iterate(step, start, iterations)
            return cls(model.activations * standard.level, model.bases, history=standard.per_point(history))

    def variances(self) -> Tensor:
        """(..., frame, freq)"""
        return self.activations @ self.bases

    def log_likelihood(self, power: Array, noise: Array = 0.0) -> Tensor:
        """Of power (..., frame, freq) with the model's frames."""
        standard = self._standardised(power, noise)
        model = self.like(standard.level)
        total = nmf.noisy_step(standard.data, model.activations / standard.level, model.bases)[2]
        return standard.per_point(total.unsqueeze(-1)).squeeze(-1)

    def posteriors(self, noise: Array = 0.0) -> Tensor:
        """Each component's Wiener mask (..., rank, frame, freq), which times the STFT is its posterior mean."""
        parts = self.activations.mT.unsqueeze(-1) * self.bases.unsqueeze(-2)
        total = parts.sum(-3)
        return parts / (total + checks.as_noise(noise, total)).unsqueeze(-3)

    def sample(self, seed: int = 0) -> Tensor:
        """A random STFT (..., frame, freq) with these variances."""
        deviations = self.variances().sqrt()
        return deviations * Fitting.seeded(seed).normal(*deviations.shape, like=deviations)

    def _standardised(self, power: Array, noise: Array) -> Standardised:
        power, noise = checks.as_power(power, noise)
        checks.check_size("the model", self.activations.shape[-2], power.shape[-2], "frames")
        checks.check_size("the model", self.bases.shape[-1], power.shape[-1], "bins")
        batch = checks.common_shape(model=self.bases.shape[:-2], power=power.shape[:-2])
        return standardise(power.expand(*batch, -1, -1), noise)


def restart(model: NMF, power: Tensor, level: Tensor, iterations: int) -> NMF:
    """An earlier model as the start for power (..., frame, freq) that was divided by `level`."""
    checks.check_size("init", model.bases.shape[-1], power.shape[-1], "bins")
    batch, model = checks.common_shape(init=model.bases.shape[:-2], data=power.shape[:-2]), model.like(power)
    bases, activations = model.bases.expand(*batch, -1, -1).clamp_min(nmf.MIN_FACTOR), model.activations / level
    if activations.shape[-2] != power.shape[-2]:
        unit = dictionary.unit_norm(bases.unsqueeze(-2))
        bases, activations = unit.squeeze(-2), encode(power + FLOOR, unit, iterations)
    return NMF(*nmf.normalise(activations, bases))


def kl_start(power: Tensor, rank: int, iterations: int, fitting: Fitting, on_magnitude: bool = False) -> NMF:
    """Factorise power (..., frame, freq) of mean level about 1 under the KL divergence, from a random start.

    `on_magnitude` factorises its square root and squares the factors, which gives quiet parts more weight.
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
        modelled = activations.sum(-2, keepdim=True) @ bases + frames * FLOOR
        bases = bases * power.sum(-2, keepdim=True) / modelled
        bases = bases.clamp_min(nmf.MIN_FACTOR)
    return NMF(*nmf.normalise(activations, bases))
