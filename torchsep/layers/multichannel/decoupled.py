"""Layers that learn each source's model from its noisy estimate alone (Arberet 2012, sections 3.2 and 5)."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchsep.layers.base import Layer, Learned, Outcome, check_members
from torchsep.layers.mixture import Mixture
from torchsep.models.base import Fitted
from torchsep.models.gmm import GMM, GSMM
from torchsep.models.nmf import NMF
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class Decoupled(Layer):
    """Fits a model to estimate = source + error (Arberet 2012, eq. 14), then filters with its variances.

    With `evidence=posterior`, the paper's form, the estimate is the posterior mean and the error has its variance.
    `likelihood` divides the earlier layer's prior out of both, leaving what the mixture says given the other sources.
    """

    iterations: int = count_option(40, "Steps of EM")
    evidence: Literal["posterior", "likelihood"] = option(
        "posterior", "Learn from the posterior, or from the likelihood, without the earlier layer's prior"
    )

    @property
    def steps(self) -> int:
        return self.iterations

    @abstractmethod
    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Any]:
        """From power and error variance (..., frame, freq): the model's variances in that shape, and the model.

        The model may be any object, such as an `nn.Module`, but only a `Fitted` is put in the order of the stems.
        Where there is no model to show, return its log-likelihoods (..., iteration) in its place.
        """

    def learn(
        self, mixture: Mixture, estimate: Estimate, fitting: Fitting, sources: int | slice
    ) -> tuple[Tensor, Learned]:
        observed, noise, prior = (x[..., sources, :, :] for x in (estimate.power, estimate.variance, estimate.prior))
        if self.evidence == "likelihood":
            # 1 - variance / prior is the share of the prior that the mixture resolves; near 0 it is mere rounding.
            resolved = 1 - noise / prior
            observed, noise = observed / resolved.square(), torch.where(resolved > 1e-2, noise / resolved, math.inf)
        variances, model = self.fit(observed, noise, fitting)
        if isinstance(model, Tensor):
            return variances, Learned.of(model)
        return variances, Learned.of(getattr(model, "history", None), model)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        prior, learned = self.learn(mixture, estimate, fitting, slice(None))
        return Outcome(mixture.posterior(prior), learned.over_sources())


@dataclass(frozen=True)
class GmmLayer(Decoupled):
    """Fits a `GMM` to each source's noisy estimate, with hard decoding (Arberet 2012, Algorithm 1 and eq. 24)."""

    kind = "gmm"
    model: ClassVar[type[GMM]] = GMM

    states: int = option(8, "Spectra for each source", low=1, high=1024)

    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Fitted]:
        model = self.model.fit(observed, self.states, noise=noise, iterations=self.iterations, fitting=fitting)
        return model.variances(), model


@dataclass(frozen=True)
class GsmmLayer(GmmLayer):
    """Fits a `GSMM` to each source's noisy estimate, with hard decoding (Arberet 2012, Algorithm 1 and eq. 24)."""

    kind = "gsmm"
    model = GSMM


@dataclass(frozen=True)
class NmfLayer(Decoupled):
    """Fits an `NMF` to each source's noisy estimate (Arberet 2012, Algorithm 2)."""

    kind = "nmf"

    rank: int = option(8, "Components for each source", low=1, high=1024)
    start_iterations: int = count_option(30, "Steps of the KL factorisation that starts the fit")

    @property
    def steps(self) -> int:
        return self.start_iterations + self.iterations

    def fit(self, observed: Tensor, noise: Tensor, fitting: Fitting) -> tuple[Tensor, Fitted]:
        model = NMF.fit(
            observed,
            self.rank,
            noise=noise,
            iterations=self.iterations,
            start_iterations=self.start_iterations,
            fitting=fitting,
        )
        return model.variances(), model


@dataclass(frozen=True)
class PerSourceLayer(Layer):
    """A decoupled layer with its own model for each source, in the order of the sources."""

    kind = "per_source"

    models: tuple[Decoupled, ...] = option((), "One gmm, gsmm or nmf layer for each source")

    def __post_init__(self) -> None:
        check_members(self.models, Decoupled, "is not a model of one source")
        super().__post_init__()

    @property
    def steps(self) -> int:
        return sum(model.steps for model in self.models)

    @property
    def takes_noise(self) -> bool:
        return False

    def check(self, sources: int) -> None:
        if len(self.models) != sources:
            raise ConfigError(f"per_source lists {len(self.models)} models for {sources} sources; give one for each")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        priors, learned = [], Learned()
        for source, model in enumerate(self.models):
            prior, of_source = model.learn(mixture, estimate, fitting, source)
            priors.append(prior)
            learned |= of_source.under(f"{source}.{model.kind}")
        return Outcome(
            mixture.posterior(torch.stack(priors, -3)), replace(learned, unordered=frozenset(learned.models))
        )
