"""The local Gaussian model (Vincent, Arberet and Gribonval 2009; Arberet 2012, section 2.1)."""

from dataclasses import dataclass

from torchsep.fitting import Fitting
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spatial.local import fit_local


@dataclass(frozen=True)
class Lgm(Layer):
    """Fits the sources' variances to the mixture's covariance in a neighbourhood of (frames, bins) around each point.

    The default neighbourhood is the paper's: 3 by 3 for gains, and 10 by 1 for per-frequency mixing.
    """

    kind = "lgm"
    opens = True

    neighbourhood: tuple[int, int] | None = option(None, low=1, high=1000)
    iterations: int = option(30, low=1)

    @property
    def steps(self) -> int:
        return self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        neighbourhood = self.neighbourhood or ((10, 1) if mixture.spatial.per_frequency else (3, 3))
        prior, history = fit_local(
            mixture.spatial, mixture.spectrum, mixture.sources, neighbourhood, self.iterations, fitting
        )
        return Outcome(mixture.posterior(prior), {"": history / mixture.points})
