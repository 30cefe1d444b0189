"""GMMs learned from the mixture itself, by EM over all joint states (Arberet 2012, section 3.1)."""

from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.spatial.wiener import StereoFilter, images_of, spectrum_filter
from torchsep.kernels.spectral.global_em import GlobalStates
from torchsep.kernels.spectral.noisy import standardise
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.gmm import GMM, kmeans_start
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option

MAX_JOINT_STATES = 2**20


@dataclass(frozen=True)
class GlobalGmmLayer(Layer):
    """GMMs by EM over all joint states, at a cost that is exponential in the sources (Arberet 2012, section 3.1).

    It starts as `gmm` does, from K-means on the current estimate.
    """

    kind = "global-gmm"
    needs = Needs(positions="given")

    states: int = option(8, "Spectra for each source", low=1, high=1024)
    iterations: int = count_option(40, "Steps of EM")
    estimator: Literal["hard", "soft"] = option(
        "hard", "Filter with each frame's likeliest joint state (hard), or average over all (soft)"
    )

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
        mixing = mixture.spatial.vectors()
        wiener = spectrum_filter(mixture.spectrum, mixing)
        assert isinstance(wiener, StereoFilter)
        standard = standardise(estimate.power, estimate.variance)
        start, _ = kmeans_start(standard.filled(), self.states, False, fitting)

        def step(model: GMM) -> tuple[GMM, Tensor]:
            seen, log_likelihood = GlobalStates(wiener, model.weights, model.spectra).statistics()
            return model.updated(seen), log_likelihood

        first = GMM(start.weights, (start.spectra * standard.level).clamp_min(FLOOR))
        model, history = fitting.iterate(step, first, self.iterations)
        joint, learned = GlobalStates(wiener, model.weights, model.spectra), Learned.of(history / mixture.points, model)
        if self.estimator == "hard":
            return Outcome(mixture.posterior(joint.likeliest()), learned)
        mean, prior = joint.soft()
        # Later layers get the error variance of the mean prior, which is exact wherever one state stands out.
        soft = replace(
            mixture.posterior(prior),
            find_power=lambda: power(mean),
            spectra=lambda: images_of(mixing, mixture.spectrum, mean, prior / prior.sum(-3, keepdim=True)),
        )
        return Outcome(soft, learned)
