"""Spectral GMM and GSMM (Arberet 2012, sections 2.2, 2.3 and 5.1)."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchsep.kernels.codebooks.adaptation import reestimate
from torchsep.kernels.codebooks.factorial import Statistics, rows
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral import gsmm
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.kernels.spectral.noisy import Standardised, standardise
from torchsep.models import checks
from torchsep.models.base import Fitted, fit_context
from torchsep.models.checks import Array
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting

KMEANS_ITERATIONS, KMEANS_RESTARTS = 10, 4
# Under noise, the best gains have no closed form.
GAIN_ITERATIONS = 20


@dataclass(frozen=True, eq=False, repr=False)
class StateModel(Fitted):
    """In each frame the source is in one state, and Gaussian with that state's spectrum as its variances.

    Attributes:
        weights: (..., state), the states' probabilities.
        spectra: (..., state, freq), in the units of the data.
        responsibilities: (..., frame, state), the states' posteriors on the data that it was fitted to.
        gains: (..., frame, state), on that data; all 1 for a GMM.
    """

    scaled: ClassVar[bool] = False
    weights: Tensor
    spectra: Tensor
    responsibilities: Tensor | None = field(default=None, kw_only=True)
    gains: Tensor | None = field(default=None, kw_only=True)

    def log_likelihood(self, power: Array, noise: Array = 0.0) -> Tensor:
        """Of any power (..., frame, freq), with each state at its best gain if gains are free."""
        standard, _, expected = self._expect(power, noise)
        return standard.per_point(expected.log_likelihood.sum(-1, keepdim=True)).squeeze(-1)

    def posteriors(self, power: Array, noise: Array = 0.0) -> Tensor:
        """The states' probabilities (..., frame, state) in any power (..., frame, freq): eq. 23."""
        return self._expect(power, noise)[2].responsibilities.mT

    def variances(self, power: Array | None = None, noise: Array = 0.0) -> Tensor:
        """(..., frame, freq), of each frame's likeliest state (eq. 24); by default for the data it was fitted to."""
        if power is not None:
            _, gains, expected = self._expect(power, noise)
            return likeliest_variances(self.like(gains).spectra, gains, expected.responsibilities)
        if self.gains is None or self.responsibilities is None:
            raise InputError("this model holds no frames of its own; pass the power to decode")
        return likeliest_variances(self.spectra, self.gains.mT, self.responsibilities.mT)

    def sample(self, frames: int, seed: int = 0) -> Tensor:
        """A random STFT (..., frame, freq), with every gain at 1."""
        checks.check_counts(frames=frames)
        fitting, cumulative = Fitting.seeded(seed), self.weights.cumsum(-1)
        draws = fitting.uniform(*cumulative.shape[:-1], frames, like=cumulative) * cumulative[..., -1:]
        deviations = rows(self.spectra, torch.searchsorted(cumulative, draws)).sqrt()
        return deviations * fitting.normal(*deviations.shape, like=deviations)

    def _on(self, power: Tensor, noise: Tensor) -> tuple[Standardised, "GMM", Tensor]:
        """The data at unit level, the model in those units, and its best gains (..., state, frame)."""
        checks.check_size("the model", self.spectra.shape[-1], power.shape[-1], "bins")
        batch = checks.common_shape(model=self.spectra.shape[:-2], power=power.shape[:-2])
        standard, moved = standardise(power.expand(*batch, -1, -1), noise), self.like(power)
        spectra = moved.spectra / (moved.spectra.mean((-2, -1), keepdim=True) if self.scaled else standard.level)
        model = GMM(moved.weights.expand(*batch, -1), spectra.expand(*batch, -1, -1).clamp_min(FLOOR))
        gains = gsmm.expect_clean(standard.filled(), model.weights, model.spectra, self.scaled)[1]
        for _ in range(GAIN_ITERATIONS if self.scaled and noise.any() else 0):
            gains = gsmm.expect_blocked(standard.data, model.weights, model.spectra, gains, True).gains
        return standard, model, gains

    def _expect(self, power: Array, noise: Array) -> tuple[Standardised, Tensor, gsmm.Expectation]:
        """With the gains that suit the model's own spectra."""
        standard, model, gains = self._on(*checks.as_power(power, noise))
        expected = gsmm.expect_blocked(standard.data, model.weights, model.spectra, gains, False)
        if self.scaled:
            gains = gains * standard.level / self.like(gains).spectra.mean((-2, -1), keepdim=True)
        return standard, gains, expected


@dataclass(frozen=True, eq=False, repr=False)
class GMM(StateModel):
    """A Gaussian mixture model of spectra (Arberet 2012, eq. 5)."""

    @classmethod
    def fit(
        cls,
        power: Array,
        states: int = 8,
        *,
        noise: Array = 0.0,
        iterations: int = 40,
        init: StateModel | None = None,
        seed: int = 0,
        fitting: Fitting | None = None,
    ) -> Self:
        """Algorithm 1 on power (..., frame, freq) that was observed through `noise`; infinite noise marks a gap.

        It starts from K-means, or from `init` with its number of states. A layer passes its `fitting` for the seed.
        """
        checks.check_counts(states=states, iterations=iterations)
        with fit_context(seed, fitting) as run:
            power, noise = checks.as_power(power, noise, values=fitting is None)
            if init is None:
                standard = standardise(power, noise)
                model, gains = kmeans_start(standard.filled(), states, cls.scaled, run)
            else:
                start = checks.check_init(init, StateModel)
                standard, model, gains = cls(start.weights, start.spectra)._on(power, noise)

            def iteration(model: GMM, gains: Tensor) -> gsmm.Iteration:
                return gsmm.gsmm_iteration(standard.data, model.weights, model.spectra, gains, cls.scaled)

            def step(state: tuple[GMM, Tensor]) -> tuple[tuple[GMM, Tensor], Tensor]:
                expected, weights, spectra = iteration(*state)
                return (GMM(weights, spectra), expected.gains), expected.log_likelihood.sum(-1)

            (model, gains), history = run.iterate(step, (model, gains), iterations)
            return cls(
                model.weights,
                model.spectra * standard.level,
                responsibilities=iteration(model, gains).expected.responsibilities.mT,
                gains=gains.mT,
                history=standard.per_point(history),
            )

    def statistics(self, power: Tensor, chosen: Tensor | None = None) -> tuple[Statistics, Tensor]:
        """The E-step on clean power of level about 1, or on its `chosen` frames (..., frame).

        Returns counts and energies, which add up over a corpus, and the responsibilities (..., state, frame).
        """
        responsibilities, energies, _ = gsmm.clean_statistics(power, self.weights, self.spectra, self.scaled, chosen)
        return Statistics(responsibilities.sum(-1), energies), responsibilities

    def updated(self, seen: Statistics, relevance: float = 0) -> Self:
        """The M-step from such sums, in which this model counts as `relevance` frames a state."""
        return type(self)(*reestimate(self.weights, self.spectra, seen, relevance))


@dataclass(frozen=True, eq=False, repr=False)
class GSMM(GMM):
    """A Gaussian scaled mixture model: every state has a free gain in every frame (Arberet 2012, eq. 9)."""

    scaled = True


def likeliest_variances(spectra: Tensor, gains: Tensor, responsibilities: Tensor) -> Tensor:
    """The variances (..., frame, freq) of each frame's most likely state: eqs. 24 and 9."""
    state = responsibilities.argmax(-2, keepdim=True)
    return rows(spectra, state.squeeze(-2)) * gains.take_along_dim(state, -2).mT


def kmeans_start(
    power: Tensor, states: int, scaled: bool, fitting: Fitting, restarts: int = KMEANS_RESTARTS
) -> tuple[GMM, Tensor]:
    """A model of power (..., frame, freq) with a state for each cluster of frames, and its gains."""
    loudness = power.mean(-1, keepdim=True)
    # On power the few loudest bins decide every distance, and on its logarithm the many silent ones do.
    features = (power / loudness).sqrt_().sqrt_() if scaled else power.sqrt().sqrt_()
    members = kmeans(features, fitting.uniform(states, restarts, like=power), KMEANS_ITERATIONS)
    # A trace of every frame gives an empty cluster the mean spectrum.
    members = members + 1e-6 / power.shape[-2]
    counts = members.sum(-1, keepdim=True)
    spectra = (members @ power / counts).clamp_min(FLOOR)
    gains = (loudness.mT / spectra.mean(-1, keepdim=True)) if scaled else torch.ones_like(members)
    return GMM((counts / counts.sum(-2, keepdim=True)).squeeze(-1), spectra), gains.clamp_min(gsmm.MIN_GAIN)
