"""GMMs and GSMMs learned from the mixture itself, one source at a time."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial.cyclic import sweep
from torchsep.kernels.spectral.gsmm import Iteration, gsmm_iteration
from torchsep.kernels.spectral.noisy import MISSING, NoisyPower, standardise
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.gmm import GMM, GSMM, kmeans_start
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class CyclicGmmLayer(Layer):
    """Each source's `GMM` in turn takes a step of EM given the others' variances, at a cost linear in the sources.

    A source's variances are the posterior mean of its states' spectra. It starts as `gmm` does.
    """

    kind = "cyclic-gmm"
    needs = Needs(positions="given")
    model: ClassVar[type[GMM]] = GMM

    states: int = option(8, "Spectra for each source", low=1, high=1024)
    iterations: int = count_option(10, "Sweeps over the sources")

    @property
    def steps(self) -> int:
        return self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        standard, scaled = standardise(estimate.power, estimate.variance), self.model.scaled
        start, gains = kmeans_start(standard.filled(), self.states, scaled, fitting)
        levels, mixing = standard.level.unbind(-3), mixture.spatial.vectors()
        likelihood = mixture.spatial.likelihood(mixture.spectrum)
        fits = list(zip(start.weights.unbind(-2), start.spectra.unbind(-3), gains.unbind(-3), strict=True))
        latest: dict[int, Iteration] = {}

        def update(source: int, observed: NoisyPower) -> Tensor:
            level = levels[source]
            data = NoisyPower(
                (observed.power / level).clamp_max(MISSING), (observed.noise / level).clamp(FLOOR, MISSING)
            )
            expected, weights, spectra = latest[source] = gsmm_iteration(data, *fits[source], scaled)
            fits[source] = weights, spectra, expected.gains
            return ((expected.responsibilities * expected.gains).mT @ spectra * level).clamp_min(FLOOR)

        def step(variances: Tensor) -> tuple[Tensor, Tensor]:
            score = likelihood.gradient(variances, score=True).log_likelihood
            assert score is not None
            return sweep(mixture.spectrum, mixing, variances, update), score.mean((-2, -1))

        variances, history = fitting.iterate(step, estimate.prior.clamp_min(FLOOR), self.iterations)
        found = latest.values()
        model = self.model(
            torch.stack([fit.weights for fit in found], -2),
            torch.stack([fit.spectra for fit in found], -3) * standard.level,
            responsibilities=torch.stack([fit.expected.responsibilities.mT for fit in found], -3),
            gains=torch.stack([fit.expected.gains.mT for fit in found], -3),
        )
        return Outcome(mixture.posterior(variances), Learned.of(history, model))


@dataclass(frozen=True)
class CyclicGsmmLayer(CyclicGmmLayer):
    """Each source's `GSMM` in turn takes a step of EM given the others' variances, at a cost linear in the sources."""

    kind = "cyclic-gsmm"
    model = GSMM
