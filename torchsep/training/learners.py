"""How each kind of codebook is learned: statistics that add up over batches, and an update from their sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks import dictionary, lpc
from torchsep.kernels.codebooks.dictionary import Cost
from torchsep.kernels.codebooks.factorial import Statistics
from torchsep.kernels.constants import uploaded
from torchsep.kernels.parallel import spread_lazily
from torchsep.kernels.planes import FLOOR, above_silence, frame_levels
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spectral import gsmm
from torchsep.models import ar
from torchsep.models.codebooks.codebook import Codebook, Kind, Scale, on_scale
from torchsep.models.dictionary import Dictionary, first_bases
from torchsep.models.gmm import GMM, GSMM, kmeans_start
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option
from torchsep.training import loop
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Clip, Corpus, cut
from torchsep.training.frames import Bundle, Frames, bundles, joined, spectra
from torchsep.training.loop import FrameBatch, Learner, scored
from torchsep.training.trainer import Training

# With free gains, a frame this far under the file's level would pass for a loud one.
QUIET = 1e-3
SCORED_EVERY = 16


@dataclass(frozen=True)
class CodebookLearner(Learner):
    """A learner of power spectra. Each of `shifts`, in semitones, gives a copy of the audio."""

    of_one_source = True
    skips_quiet_frames: ClassVar[bool] = False

    floor: float = option(0.05, low=0, high=1)
    shifts: tuple[float, ...] = option((0,), low=-24, high=24)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        return Corpus(clips, units=cut(clips))

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Codebook:
        like = training.like
        total = like.new_zeros(self.width(stft, sample_rate) + 1, dtype=torch.float64)

        def read(bundle: Bundle) -> tuple[list[tuple[Frames, Tensor]], int]:
            parts = self.frames(bundle, stft, sample_rate, like)
            return [self._selected(part) for part in ([joined(list(parts))] if like.is_cuda else parts)], len(bundle)

        def reading() -> Iterator[Frames]:
            share = bundles(training.processes.share(corpus.units), len(self.shifts), like.device)
            for found, pieces in spread_lazily(read, share):
                for frames, power in found:
                    if frames.stretches:
                        total.add_(power)
                        yield frames
                for _ in range(pieces):
                    training.tick()

        parameters = loop.fit(self, reading(), training)
        of_all = training.processes.add_up({"power": total})["power"]
        book = self.codebook(parameters, stft, of_all[:-1] / of_all[-1])
        return book.for_band(book.spectra.shape[-1], training.like.cpu())

    def width(self, stft: Stft, sample_rate: int) -> int:
        """Of its frames."""
        return stft.bins

    def frames(self, bundle: Bundle, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Frames]:
        return spectra(bundle, stft, sample_rate, self.shifts, like)

    def _selected(self, frames: Frames) -> tuple[Frames, Tensor]:
        """The frames to learn from; and the sum (width + 1,) of the audible frames' power, followed by their count."""
        power = self.power(frames.values)
        levels = torch.stack([frame_levels(power), power.mean(-1)]).cpu()
        audible, wanted = torch.zeros(len(power), dtype=power.dtype), []
        for *_, rows in frames.stretches:
            level, loudness = levels[:, rows.start : rows.stop]
            sounds = above_silence(level)
            wanted.append((loudness > QUIET if self.skips_quiet_frames else torch.ones_like(sounds)) & sounds.any())
            audible[rows.start : rows.stop] = sounds & wanted[-1].any()
        chosen = frames.chosen(wanted)
        total = pad(uploaded(audible, power) @ power, (0, 1), value=float(audible.sum()))
        return chosen._replace(values=self.floored(chosen.values)), total

    def power(self, frames: Tensor) -> Tensor:
        return frames

    def floored(self, power: Tensor) -> Tensor:
        """The floor keeps codec and background noise from deciding the states."""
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

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        model, _ = kmeans_start(sample, self.states, self.model.scaled, fitting)
        return {"weights": model.weights, "spectra": model.spectra}

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        power, scaled = batch.features, self.model.scaled
        shares, energies, scores = gsmm.clean_statistics(power, parameters["weights"], parameters["spectra"], scaled)
        sums = {"counts": shares.sum(-1), "energies": energies} | scored(scores, power.shape[-1])
        return sums | ({} if scaled else {"pairs": batch.pairs(shares.mT)}), None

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
    skips_quiet_frames = True


@dataclass(frozen=True)
class ArLearner(CodebookLearner):
    """LPC of every frame, then the generalised Lloyd algorithm (section 2.5).

    A CPU keeps a few lags of each frame, which need float64. A GPU is slow in that, so it keeps the frame's spectrum.
    """

    kind = "ar"
    skips_quiet_frames = True

    order: int = option(16, low=2, high=64)

    def __post_init__(self) -> None:
        super().__post_init__()
        ar.check_order(self.order)

    def features(self, power: Tensor) -> Tensor:
        return (ar.frame_spectra if power.is_cuda else ar.frame_lags)(power, self.order)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        polynomials = ar.first_polynomials(sample, self.states, self.order, fitting)
        return {"polynomials": polynomials.to(sample) if sample.is_cuda else polynomials}

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        frames, errors = batch.features, lpc.spectral_errors if batch.features.is_cuda else lpc.prediction_errors
        counts, sums, distortion = ar.cell_sums(frames, errors(frames, parameters["polynomials"].to(frames)))
        return {"counts": counts, "frames": sums} | scored(-len(frames) * distortion, len(frames)), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        counts, frames, old = sums["counts"], sums["frames"], parameters["polynomials"].to(sums["frames"])
        if not frames.is_cuda:
            return {"polynomials": ar.centroids(counts, frames, old)}
        cells = torch.where(counts.unsqueeze(-1) > 0, frames, 1 / lpc.inverse_spectra(old, frames.shape[-1]))
        return {"polynomials": lpc.lattice(cells, self.order), "cells": cells}

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        polynomials = parameters["polynomials"]
        if "cells" in parameters:  # rounded to float32, a polynomial may not be stable
            polynomials = lpc.levinson(lpc.autocorrelation(parameters["cells"], self.order))[0]
        model = ar.AR.of(polynomials, stft.bins)
        return {"weights": model.weights, "spectra": model.spectra, "lsf": model.lsf}


@dataclass(frozen=True)
class NmfLearner(CodebookLearner):
    """Multiplicative updates (section 2.6). A batch remembers its activations."""

    kind = "nmf"

    iterations: int = count_option(60)
    floor: float = option(0.0, low=0, high=1)
    cost: Cost = "kl"
    scale: Scale = "power"
    sparsity: float = option(0.0, low=0, high=MOST_VALUE)
    continuity: float = option(0.0, low=0, high=MOST_VALUE)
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

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, Tensor]:
        assert batch.memory is not None
        (numerator, denominator), activations = self._model(parameters).statistics(batch.features, batch.memory)
        # The cost of every frame would take as long as the update.
        some = slice(None, None, SCORED_EVERY) if self.lags == 1 else slice(None)
        model = dictionary.reconstruct(activations[some], parameters["bases"])
        costs = dictionary.divergence(batch.features[some], model, self.cost)
        return {"numerator": numerator, "denominator": denominator} | scored(-costs), activations

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        return {"bases": self._model(parameters).updated(sums["numerator"], sums["denominator"]).bases}

    def _model(self, parameters: Tensors) -> Dictionary:
        return Dictionary(parameters["bases"], self.cost, self.sparsity, self.continuity)

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        bases = dictionary.unit_norm(parameters["bases"])
        even = torch.full_like(bases[:, 0, 0], 1 / self.states)
        return {"weights": even, "spectra": bases, "cost": self.cost, "scale": self.scale, "sparsity": self.sparsity}
