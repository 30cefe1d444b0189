"""Multichannel NMF under a fixed spatial model (Ozerov and Fevotte 2010; Arberet 2012, section 6.1.3)."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels.neighbourhood import local_mean
from torchsep.kernels.nmf import multichannel_step
from torchsep.kernels.planes import FLOOR
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spectral.nmf import Nmf, kl_start


@dataclass(frozen=True)
class Mnmf(Layer):
    """Fits an NMF per source, jointly, to the mixture, starting from a KL factorisation of the current estimate.

    The likelihood treats loud and inaudible points alike. `emphasis` weights each by that power of its local energy.
    """

    kind = "mnmf"

    rank: int = option(8, low=1, high=1024)
    iterations: int = option(300, low=1)
    start: Literal["power", "magnitude"] = "power"
    start_iterations: int = option(30, low=1)
    emphasis: float = option(0.0, low=0, high=1)

    @property
    def steps(self) -> int:
        return self.start_iterations + self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        blocks = [
            (frames, mixture.spatial.likelihood(mixture.spectrum[..., frames, :]), weights)
            for frames, weights in self.blocks(mixture)
        ]

        def step(model: Nmf) -> tuple[Nmf, Tensor]:
            activations, bases, log_likelihood = multichannel_step(blocks, model.activations, model.bases)
            return Nmf(activations, bases), log_likelihood

        model, history = fitting.iterate(step, self.first_model(estimate, fitting), self.iterations)
        return Outcome(mixture.posterior(model.decode()), {"": history / mixture.points})

    def first_model(self, estimate: Estimate, fitting: Fitting) -> Nmf:
        on_magnitude = self.start == "magnitude"
        return kl_start(estimate.power + FLOOR, self.rank, self.start_iterations, fitting, on_magnitude)

    def blocks(self, mixture: Mixture) -> list[tuple[slice, Tensor | None]]:
        """Slices of the frames, each with the weights of its points."""
        slices = mixture.blocks(2)
        if not self.emphasis:
            return [(frames, None) for frames in slices]
        weights = (local_mean(mixture.energy, (3, 3)) + FLOOR) ** self.emphasis
        weights /= weights.mean((-2, -1), keepdim=True)
        return [(frames, weights[..., frames, :]) for frames in slices]
