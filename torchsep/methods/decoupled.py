"""Layers that learn each source's model from its noisy estimate alone (Arberet 2012, sections 3.2 and 5)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.methods.layer import LAYERS, Histories, Layer, Outcome, labelled
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spectral.gmm import fit_gmm
from torchsep.spectral.nmf import fit_nmf


@dataclass(frozen=True)
class Decoupled(Layer):
    """Fits a model to estimate = source + error (eq. 14), then filters the mixture with the model's variances.

    With `evidence=posterior`, the paper's form, the estimate is the posterior mean and the error has its variance.
    `likelihood` divides the earlier layer's prior out of both, leaving what the mixture says given the other sources.
    """

    spatial = False

    iterations: int = option(40, low=1)
    evidence: Literal["posterior", "likelihood"] = "posterior"

    @property
    def steps(self) -> int:
        return self.iterations

    @abstractmethod
    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Tensor]:
        """From power and error variance (..., frame, freq): the model's variances, and its history (..., iteration)."""

    def learn(self, estimate: Estimate, fitting: Fitting, sources: int | slice) -> tuple[Tensor, Tensor]:
        observed, noise, prior = (x[..., sources, :, :] for x in (estimate.power, estimate.variance, estimate.prior))
        if self.evidence == "likelihood":
            # 1 - variance / prior is the share of the prior that the mixture resolves; near 0 it is mere rounding.
            resolved = 1 - noise / prior
            observed, noise = observed / resolved.square(), torch.where(resolved > 1e-2, noise / resolved, math.inf)
        return self.fit(observed, noise, fitting)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        prior, history = self.learn(estimate, fitting, slice(None))
        return Outcome(mixture.posterior(prior), {"": history.mean(-2)})


@dataclass(frozen=True)
class DecoupledGmm(Decoupled):
    """Algorithm 1 without gains, with hard decoding (eq. 24)."""

    kind = "gmm"
    scaled: ClassVar[bool] = False

    states: int = option(8, low=1, high=1024)

    @property
    def compilable_passes(self) -> int:
        return self.states * self.iterations

    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Tensor]:
        fit = fit_gmm(
            observed, noise, states=self.states, iterations=self.iterations, scaled=self.scaled, fitting=fitting
        )
        return fit.decode(), fit.history


@dataclass(frozen=True)
class DecoupledGsmm(DecoupledGmm):
    """Algorithm 1, with hard decoding (eq. 24)."""

    kind = "gsmm"
    scaled = True


@dataclass(frozen=True)
class DecoupledNmf(Decoupled):
    """Algorithm 2."""

    kind = "nmf"

    rank: int = option(8, low=1, high=1024)
    start_iterations: int = option(30, low=1)

    @property
    def steps(self) -> int:
        return self.start_iterations + self.iterations

    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Tensor]:
        model, history = fit_nmf(
            observed,
            noise,
            rank=self.rank,
            iterations=self.iterations,
            start_iterations=self.start_iterations,
            fitting=fitting,
        )
        return model.decode(), history


@dataclass(frozen=True)
class PerSource(Layer):
    """A decoupled layer with its own model for each source, in the order of the sources."""

    kind = "per_source"
    spatial = False
    nested = ("models",)

    models: tuple[Decoupled, ...] = ()

    def __post_init__(self) -> None:
        for model in self.models:
            if not isinstance(model, Decoupled):
                kinds = ", ".join(kind for kind, layer in LAYERS.items() if issubclass(layer, Decoupled))
                raise ConfigError(f"{model.kind} is not a model of one source; choose from {kinds}")

    @property
    def steps(self) -> int:
        return sum(model.steps for model in self.models)

    def check(self, sources: int) -> None:
        if len(self.models) != sources:
            raise ConfigError(f"per_source lists {len(self.models)} models for {sources} sources; give one for each")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        priors = []
        histories: Histories = {}
        for source, model in enumerate(self.models):
            prior, history = model.learn(estimate, fitting, source)
            priors.append(prior)
            histories |= labelled(f"{source}.{model.kind}", {"": history})
        return Outcome(mixture.posterior(torch.stack(priors, -3)), histories)
