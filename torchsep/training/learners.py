"""How each kind of codebook is learned: statistics that add up over batches, and an update from their sums.

A batch is power (frame, freq) from one stretch of audio. Statistics are summed in float64, so that the order of the
batches, and their sharing among processes, hardly matters.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels import dictionary, gsmm, lpc
from torchsep.kernels.adaptation import reestimate
from torchsep.kernels.dictionary import Cost
from torchsep.kernels.factorial import Statistics
from torchsep.kernels.planes import FLOOR
from torchsep.options import Options, option
from torchsep.spectral.codebook import Codebook, Kind, Scale, on_scale
from torchsep.spectral.gmm import kmeans_start
from torchsep.spectral.nmf import exemplars

Tensors = dict[str, Tensor]
LEARNERS: dict[str, type["Learner"]] = {}
# With free gains, a frame this far under the file's level would pass for a loud one.
QUIET = 1e-3


@dataclass(frozen=True)
class Learner(Options, ABC):
    """Its fields are its options, and setting `kind` makes it known under that name."""

    kind: ClassVar[str]

    states: int = option(16, low=1, high=1024)
    iterations: int = option(30, low=1)

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            LEARNERS[cls.kind] = cls

    def features(self, power: Tensor) -> Tensor:
        """What is kept of the selected frames between iterations."""
        return power

    def first_memory(self, features: Tensor, parameters: Tensors) -> Tensor | None:
        """What a batch carries from one iteration to the next, if anything."""
        return None

    @abstractmethod
    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        """First parameters, from a sample of the selected frames."""

    @abstractmethod
    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, Tensor | None]:
        """One batch's statistics, and its new memory."""

    @abstractmethod
    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        """The next parameters."""


@dataclass(frozen=True)
class CodebookLearner(Learner):
    """A learner of power spectra. Each of `shifts`, in semitones, gives a copy of the audio."""

    floor: float = option(0.05, low=0, high=1)
    shifts: tuple[float, ...] = option((0,), low=-24, high=24)

    def select(self, power: Tensor) -> Tensor:
        """The frames to learn from, over the floor that keeps codec and background noise from deciding the states."""
        return power + max(self.floor, FLOOR)

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        """The fields of the codebook."""
        return parameters

    def codebook(self, parameters: Tensors, stft: Stft, mean_power: Tensor) -> Codebook:
        return Codebook(
            cast(Kind, self.kind), stft, mean_power=mean_power, floor=self.floor, **self.describe(parameters, stft)
        )


@dataclass(frozen=True)
class GmmLearner(CodebookLearner):
    """EM from K-means (Rapaport 2011, section 2.4). It also counts which state follows which."""

    kind = "gmm"

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        model, _ = kmeans_start(sample, self.states, self.kind == "gsmm", fitting)
        return {"weights": model.weights, "spectra": model.spectra}

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, None]:
        odds, gains, _ = gsmm.expect_clean(features, parameters["weights"], parameters["spectra"], self.kind == "gsmm")
        sums = {"counts": odds.sum(-1), "energies": (odds / gains) @ features}
        return sums | ({"pairs": odds[:, :-1] @ odds[:, 1:].mT} if self.kind == "gmm" else {}), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        seen = Statistics(sums["counts"], sums["energies"])
        weights, spectra = reestimate(parameters["weights"], parameters["spectra"], seen)
        if "pairs" not in sums:
            return {"weights": weights, "spectra": spectra}
        # One frame's worth of the weights leaves no transition impossible.
        pairs = sums["pairs"] + weights
        return {"weights": weights, "spectra": spectra, "transitions": pairs / pairs.sum(-1, keepdim=True)}


@dataclass(frozen=True)
class GsmmLearner(GmmLearner):
    """The same with each state's best gain in every frame."""

    kind = "gsmm"

    def select(self, power: Tensor) -> Tensor:
        return super().select(power[power.mean(-1) > QUIET])


@dataclass(frozen=True)
class ArLearner(CodebookLearner):
    """LPC of every frame, then the generalised Lloyd algorithm under the likelihood-ratio distortion (section 2.5).

    That distortion is a code's prediction error over the frame's own least error. So a frame is kept as its
    autocorrelation over that least error, and a cell's centroid is the LPC of their mean.
    """

    kind = "ar"

    order: int = option(16, low=2, high=64)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order % 2:
            raise ConfigError(f"order must be even, for line spectral pairs; use {self.order + 1}")

    def select(self, power: Tensor) -> Tensor:
        return super().select(power[power.mean(-1) > QUIET])

    def features(self, power: Tensor) -> Tensor:
        lags = lpc.autocorrelation(power, self.order)
        return lags / lpc.levinson(lags)[1].unsqueeze(-1)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        if sample.shape[-1] <= self.order + 1:
            raise ConfigError(f"order {self.order} is too high for the window; raise stft.length_ms")
        model, _ = kmeans_start(sample, self.states, True, fitting)
        return {"polynomials": lpc.levinson(lpc.autocorrelation(model.spectra, self.order))[0]}

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, None]:
        errors = lpc.prediction_errors(features, parameters["polynomials"])
        members = torch.zeros_like(errors).scatter_(-1, errors.argmin(-1, keepdim=True), 1)
        return {"counts": members.sum(0), "lags": members.mT @ features}, None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        centroids = lpc.levinson(sums["lags"])[0]
        return {"polynomials": torch.where(sums["counts"].unsqueeze(-1) > 0, centroids, parameters["polynomials"])}

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        lsf = lpc.to_lsf(parameters["polynomials"])
        even = torch.full_like(lsf[:, 0], 1 / self.states)
        return {"weights": even, "spectra": lpc.lsf_spectrum(lsf, stft.bins), "lsf": lsf}


@dataclass(frozen=True)
class NmfLearner(CodebookLearner):
    """Multiplicative updates (section 2.6). A batch remembers its activations."""

    kind = "nmf"

    iterations: int = option(60, low=1)
    floor: float = option(0.0, low=0, high=1)
    cost: Cost = "kl"
    scale: Scale = "power"
    sparsity: float = option(0.0, low=0)
    continuity: float = option(0.0, low=0)
    lags: int = option(1, low=1, high=64)

    def features(self, power: Tensor) -> Tensor:
        return on_scale(power, self.scale)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        bases = 0.1 + fitting.uniform(self.states, self.lags, sample.shape[-1], like=sample)
        if self.sparsity:  # from noise, most bases of a sparse fit never come into use
            target = self.features(sample)
            frames = target.index_select(0, torch.arange(self.states, device=sample.device) % len(sample))
            bases = exemplars(frames, target) * (4 + bases)
        return {"bases": dictionary.unit_norm(bases)}

    def first_memory(self, features: Tensor, parameters: Tensors) -> Tensor:
        return dictionary.flat_start(features, parameters["bases"])

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, Tensor]:
        assert memory is not None
        bases = parameters["bases"]
        activations = dictionary.activation_step(
            features, memory, bases, self.cost, sparsity=self.sparsity, continuity=self.continuity
        )
        gain, loss = dictionary.basis_slopes(features, activations, bases, self.cost)
        return {"gain": gain, "loss": loss}, activations

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        return {"bases": dictionary.basis_step(parameters["bases"], sums["gain"], sums["loss"], self.sparsity > 0)}

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        bases = dictionary.unit_norm(parameters["bases"])
        even = torch.full_like(bases[:, 0, 0], 1 / self.states)
        return {"weights": even, "spectra": bases, "cost": self.cost, "scale": self.scale, "sparsity": self.sparsity}
