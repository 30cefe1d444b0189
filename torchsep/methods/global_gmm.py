"""GMMs learned from the mixture itself, by EM over all joint states (Arberet 2012, section 3.1)."""

from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels.adaptation import reestimate
from torchsep.kernels.global_em import GlobalStates
from torchsep.kernels.noisy import standardise
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.wiener import StereoFilter, spectrum_filter
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spatial.models import RankOne
from torchsep.spectral.gmm import Gmm, kmeans_start

MAX_JOINT_STATES = 2**20


@dataclass(frozen=True)
class GlobalGmm(Layer):
    """Starts as the decoupled `gmm` does, from K-means on the current estimate. Its cost is exponential in the sources.

    The `hard` estimator filters with each frame's likeliest joint state, and the `soft` one averages over all.
    """

    kind = "global-gmm"

    states: int = option(8, low=1, high=1024)
    iterations: int = option(40, low=1)
    estimator: Literal["hard", "soft"] = "hard"

    @property
    def steps(self) -> int:
        return self.iterations

    def check(self, sources: int) -> None:
        if (joint := self.states**sources) > MAX_JOINT_STATES:
            raise ConfigError(
                f"{sources} sources of {self.states} states make {joint:,} joint states, and global EM stops at "
                f"{MAX_JOINT_STATES:,}; use the decoupled method=lgm-gmm, or lower global-gmm.states"
            )

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if mixture.waveform.shape[-2] != 2 or mixture.sources < 2:
            raise ConfigError("global EM takes two channels and two or more sources; use the decoupled method=lgm-gmm")
        positions = RankOne(mixture.spatial.vectors())
        wiener = spectrum_filter(mixture.spectrum, positions.mixing)
        assert isinstance(wiener, StereoFilter)
        standard = standardise(estimate.power, estimate.variance)
        start, _ = kmeans_start(standard.filled(), self.states, False, fitting)

        def step(model: Gmm) -> tuple[Gmm, Tensor]:
            seen, log_likelihood = GlobalStates(wiener, model.weights, model.spectra).statistics()
            return Gmm(*reestimate(model.weights, model.spectra, seen)), log_likelihood

        first = Gmm(start.weights, (start.spectra * standard.level).clamp_min(FLOOR))
        model, history = fitting.iterate(step, first, self.iterations)
        joint, histories = GlobalStates(wiener, model.weights, model.spectra), {"": history / mixture.points}
        if self.estimator == "hard":
            return Outcome(mixture.posterior(joint.likeliest()), histories)
        mean, prior = joint.soft()
        # Later layers get the error variance of the mean prior, which is exact wherever one state stands out.
        soft = replace(
            mixture.posterior(prior),
            find_power=lambda: power(mean),
            spectra=lambda: positions.images(mixture.spectrum, mean, prior / prior.sum(-3, keepdim=True)),
        )
        return Outcome(soft, histories)
