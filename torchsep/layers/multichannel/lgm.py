"""The local Gaussian model (Vincent, Arberet and Gribonval 2009; Arberet 2012, section 2.1)."""

from dataclasses import dataclass

from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.lgm import fit_lgm
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class LgmLayer(Layer):
    """Fits the sources' variances to the mixture's covariance around each point (Arberet 2012, section 2.1)."""

    kind = "lgm"
    needs = Needs(estimate=False, positions="given")

    neighbourhood: tuple[int, int] | None = option(
        None, "As [frames, bins]; null is the paper's 3 by 3 for gains, and 10 by 1 otherwise", low=1, high=1000
    )
    iterations: int = count_option(30, "Multiplicative updates")

    @property
    def steps(self) -> int:
        return self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        model = fit_lgm(mixture.spectrum, mixture.spatial, self.neighbourhood, self.iterations, fitting)
        return Outcome(mixture.posterior(model.variances()), Learned.of(model.history, model))
