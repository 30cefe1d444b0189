"""Multichannel NMF under a fixed spatial model (Ozerov and Fevotte 2010; Arberet 2012, section 6.1.3)."""

from dataclasses import dataclass
from typing import Literal

from torchsep.kernels.planes import FLOOR
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.mnmf import MNMF, first_factors, fit_mnmf
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class MnmfLayer(Layer):
    """Fits an `MNMF` to the mixture, starting from a KL factorisation of the current estimate."""

    kind = "mnmf"
    needs = Needs(positions="given")

    rank: int = option(8, "Components for each source", low=1, high=1024)
    iterations: int = count_option(300, "Multiplicative updates")
    start: Literal["power", "magnitude"] = option("power", "What the KL start factorises: power or magnitude")
    start_iterations: int = count_option(30, "Steps of that start")
    emphasis: float = option(0.0, "Each point weighs its local energy to this power", low=0, high=1)

    @property
    def steps(self) -> int:
        return self.start_iterations + self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        start = self.first_model(mixture.spatial, estimate, fitting, mixture.has("noise"))
        model = fit_mnmf(mixture.spectrum, start, self.iterations, fitting, self.emphasis, steady=mixture.has("noise"))
        return Outcome(mixture.posterior(model.variances()), Learned.of(model.history, model))

    def first_model(self, spatial: Spatial, estimate: Estimate, fitting: Fitting, steady: bool) -> MNMF:
        factors = first_factors(
            estimate.power + FLOOR, self.rank, self.start_iterations, fitting, self.start == "magnitude", steady
        )
        return MNMF(spatial, factors.activations, factors.bases)
