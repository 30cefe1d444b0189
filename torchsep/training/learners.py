"""How each kind of codebook is learned: statistics that add up over batches, and an update from their sums.

A batch is power (frame, freq) from one stretch of audio, or from several short ones. Statistics are summed in float64,
so that the order of the batches, and their sharing among processes, hardly matters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.codebooks.dictionary import Cost
from torchsep.kernels.codebooks.factorial import Statistics
from torchsep.kernels.planes import FLOOR, sounding
from torchsep.kernels.signal.stft import Stft
from torchsep.models import ar
from torchsep.models.codebooks.codebook import Codebook, Kind, Scale, on_scale
from torchsep.models.dictionary import Dictionary, first_bases
from torchsep.models.gmm import GMM, GSMM, kmeans_start
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option
from torchsep.training import loop
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Clip, Corpus, Piece, cut, streamed
from torchsep.training.loop import Learner
from torchsep.training.trainer import Training

# With free gains, a frame this far under the file's level would pass for a loud one.
QUIET = 1e-3


@dataclass(frozen=True)
class CodebookLearner(Learner):
    """A learner of power spectra. Each of `shifts`, in semitones, gives a copy of the audio."""

    of_one_source = True

    floor: float = option(0.05, low=0, high=1)
    shifts: tuple[float, ...] = option((0,), low=-24, high=24)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        return Corpus(clips, units=cut(clips))

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Codebook:
        pieces = corpus.units
        # Of each piece, so that they add up in one order whichever thread read them.
        powers = training.like.new_zeros(len(pieces), self.width(stft, sample_rate) + 1, dtype=torch.float64)

        indices = {piece: index for index, piece in enumerate(pieces)}

        def read(piece: Piece) -> Iterator[Tensor]:
            index = indices[piece]
            for frames in self.frames(piece, stft, sample_rate, training.like):
                power = self.power(frames)
                audible, selected = power[sounding(power)], self.select(frames)
                if len(audible) and len(selected):
                    powers[index, :-1] += audible.sum(0)
                    powers[index, -1] += len(audible)
                    yield selected

        parameters = loop.fit(self, pieces, read, training, streamed)
        total = training.processes.add_up({"power": powers.sum(0)})["power"]
        book = self.codebook(parameters, stft, total[:-1] / total[-1])
        return book.for_band(book.spectra.shape[-1], training.like.cpu())

    def width(self, stft: Stft, sample_rate: int) -> int:
        """Of its frames."""
        return stft.bins

    def frames(self, piece: Piece, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Tensor]:
        """(frame, width), for each shift."""
        return piece.spectra(stft, sample_rate, self.shifts, like)

    def power(self, frames: Tensor) -> Tensor:
        return frames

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
    model: ClassVar[type[GMM]] = GMM

    @property
    def heeds_order(self) -> bool:
        return not self.model.scaled

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        model, _ = kmeans_start(sample, self.states, self.model.scaled, fitting)
        return {"weights": model.weights, "spectra": model.spectra}

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, None]:
        seen, responsibilities = self.model(parameters["weights"], parameters["spectra"]).statistics(features)
        return seen._asdict() | (
            {} if self.model.scaled else {"pairs": responsibilities[:, :-1] @ responsibilities[:, 1:].mT}
        ), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        seen = Statistics(sums["counts"], sums["energies"])
        model = self.model(parameters["weights"], parameters["spectra"]).updated(seen)
        updated = {"weights": model.weights, "spectra": model.spectra}
        if "pairs" not in sums:
            return updated
        return updated | {"transitions": transitions_from(sums["pairs"], model.weights)}


def transitions_from(pairs: Tensor, weights: Tensor) -> Tensor:
    """One frame's worth of the weights leaves no transition impossible."""
    return (pairs + weights) / (pairs + weights).sum(-1, keepdim=True)


@dataclass(frozen=True)
class GsmmLearner(GmmLearner):
    """The same with each state's best gain in every frame."""

    kind = "gsmm"
    model = GSMM

    def select(self, power: Tensor) -> Tensor:
        return super().select(power[power.mean(-1) > QUIET])


@dataclass(frozen=True)
class ArLearner(CodebookLearner):
    """LPC of every frame, then the generalised Lloyd algorithm (section 2.5)."""

    kind = "ar"

    order: int = option(16, low=2, high=64)

    def __post_init__(self) -> None:
        super().__post_init__()
        ar.check_order(self.order)

    def select(self, power: Tensor) -> Tensor:
        return super().select(power[power.mean(-1) > QUIET])

    def features(self, power: Tensor) -> Tensor:
        return ar.frame_lags(power, self.order)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        return {"polynomials": ar.first_polynomials(sample, self.states, self.order, fitting)}

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, None]:
        counts, lags, _ = ar.cell_sums(features, parameters["polynomials"])
        return {"counts": counts, "lags": lags}, None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        return {"polynomials": ar.centroids(sums["counts"], sums["lags"], parameters["polynomials"])}

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        model = ar.AR.of(parameters["polynomials"], stft.bins)
        return {"weights": model.weights, "spectra": model.spectra, "lsf": model.lsf}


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

    @property
    def heeds_order(self) -> bool:
        return self.lags > 1 or self.continuity > 0

    def features(self, power: Tensor) -> Tensor:
        return on_scale(power, self.scale)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        return {"bases": first_bases(self.features(sample), self.states, self.lags, self.sparsity > 0, fitting)}

    def first_memory(self, features: Tensor, parameters: Tensors) -> Tensor:
        return dictionary.flat_start(features, parameters["bases"])

    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, Tensor]:
        assert memory is not None
        (numerator, denominator), activations = self._model(parameters).statistics(features, memory)
        return {"numerator": numerator, "denominator": denominator}, activations

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        return {"bases": self._model(parameters).updated(sums["numerator"], sums["denominator"]).bases}

    def _model(self, parameters: Tensors) -> Dictionary:
        return Dictionary(parameters["bases"], self.cost, self.sparsity, self.continuity)

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        bases = dictionary.unit_norm(parameters["bases"])
        even = torch.full_like(bases[:, 0, 0], 1 / self.states)
        return {"weights": even, "spectra": bases, "cost": self.cost, "scale": self.scale, "sparsity": self.sparsity}
