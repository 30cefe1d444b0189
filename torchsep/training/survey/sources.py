"""Learners for the systems of Rapaport 2011's survey that do not learn from a plain power spectrum."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks import ica
from torchsep.kernels.codebooks.dictionary import Cost
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.signal.wavelets import Packets
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.kernels.survey import dct, hearing
from torchsep.kernels.voice import gaussians
from torchsep.models.codebooks.codebook import Codebook, Scale
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option
from torchsep.training.checkpoints import Tensors
from torchsep.training.frames import Bundle, Frames, waveforms
from torchsep.training.learners import QUIET, CodebookLearner, GmmLearner, NmfLearner, transitions_from
from torchsep.training.loop import FrameBatch, scored

KMEANS_RESTARTS, KMEANS_ITERATIONS = 2, 10
# A state that saw only the floor would otherwise be sure of it. The log of a Gaussian's power has a variance of 1.64.
LEAST_LOG_VARIANCE = 0.5


@dataclass(frozen=True)
class LogGmmLearner(CodebookLearner):
    """A GMM of log spectra by EM from K-means, and how its states follow each other (section 2.2)."""

    kind = "log-gmm"

    states: int = option(64, low=1, high=1024)
    iterations: int = count_option(15)

    def features(self, power: Tensor) -> Tensor:
        return power.log()

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        logs = self.features(sample)
        members = kmeans(logs, fitting.uniform(self.states, KMEANS_RESTARTS, like=logs), KMEANS_ITERATIONS)
        return self._maximised(*gaussians.moments(logs, members.mT))

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        responsibilities, scores = gaussians.expect(
            batch.features, parameters["weights"], parameters["means"], parameters["variances"]
        )
        sums = dict(
            zip(("counts", "sums", "squares"), gaussians.moments(batch.features, responsibilities), strict=True)
        )
        return sums | {"pairs": batch.pairs(responsibilities)} | scored(scores, batch.features.shape[-1]), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        updated = self._maximised(sums["counts"], sums["sums"], sums["squares"])
        return updated | {"transitions": transitions_from(sums["pairs"], updated["weights"])}

    def describe(self, parameters: Tensors, stft: Stft) -> dict[str, Any]:
        kept = {name: parameters[name] for name in ("weights", "transitions")}
        return kept | {"spectra": parameters["means"].exp(), "log_variances": parameters["variances"]}

    def _maximised(self, counts: Tensor, sums: Tensor, squares: Tensor) -> Tensors:
        weights, means, variances = gaussians.maximise(counts, sums, squares)
        return {"weights": weights, "means": means, "variances": variances.clamp_min(LEAST_LOG_VARIANCE)}


@dataclass(frozen=True)
class WaveletLearner(GmmLearner):
    """A GMM of the powers of Bark-scaled wavelet packets (section 2.4). The STFT only gives it its hop."""

    kind = "gmm-wavelet"

    def width(self, stft: Stft, sample_rate: int) -> int:
        return len(Packets.of(stft.hop, sample_rate).widths)

    def frames(self, bundle: Bundle, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Frames]:
        packets = Packets.of(stft.hop, sample_rate)
        for channels, *place in waveforms(bundle, sample_rate, self.shifts, like):
            powers = packets.powers(packets.analyse(channels)).mean(0)
            yield Frames.of(powers[: -(channels.shape[-1] // -packets.hop)], *place)


@dataclass(frozen=True)
class IcaLearner(CodebookLearner):
    """Basis functions of `states` samples, by ICA from the principal components, and their exponents (section 2.3)."""

    kind = "ica"

    states: int = option(256, low=4, high=1024)
    floor: float = option(1e-3, low=0, high=1)

    def width(self, stft: Stft, sample_rate: int) -> int:
        return self.states

    def frames(self, bundle: Bundle, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Frames]:
        for channels, *place in waveforms(bundle, sample_rate, self.shifts, like):
            yield Frames.of(pad(channels, (0, -channels.shape[-1] % self.states)).reshape(-1, self.states), *place)

    def power(self, frames: Tensor) -> Tensor:
        return frames.square()

    def floored(self, power: Tensor) -> Tensor:
        return power

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        filters, functions = ica.whitening(sample.mT @ sample / len(sample), self.floor)
        rotation = torch.eye(len(filters), dtype=sample.dtype, device=sample.device)
        return {"filters": filters, "functions": functions, "rotation": rotation}

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        white = batch.features @ parameters["filters"].mT
        products, curvatures = ica.contrast_sums(white, parameters["rotation"])
        sizes = (white @ parameters["rotation"].mT).abs()
        contrast = scored(-(sizes.square() + ica.ROUNDING).sqrt())
        # Otherwise the sound's loudness would pass for sparseness.
        sizes = sizes / (sizes.square().mean(-1, keepdim=True) + QUIET).sqrt()
        moments = torch.stack([torch.ones_like(sizes).sum(0), sizes.sum(0), sizes.square().sum(0)])
        return {"products": products, "curvatures": curvatures, "moments": moments} | contrast, None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        count, sizes, squares = sums["moments"]
        rotation = ica.rotated(parameters["rotation"].to(sizes), sums["products"], sums["curvatures"])
        return parameters | {"rotation": rotation, "ratios": sizes / (count * squares + FLOOR).sqrt()}

    def codebook(self, parameters: Tensors, stft: Stft, mean_power: Tensor) -> Codebook:
        functions = parameters["rotation"] @ parameters["functions"]
        # Folded, a function of any length has its exact spectrum at these bins.
        folded = pad(functions, (0, -self.states % stft.length)).unflatten(-1, (-1, stft.length)).sum(-2)
        spectra = power(torch.fft.rfft(folded)) + FLOOR
        even, exponents = torch.full_like(functions[0], 1 / self.states), ica.exponents_for(parameters["ratios"])
        return Codebook(
            "ica", stft, even, spectra, spectra.mean(0), self.floor, functions=functions, exponents=exponents
        )


@dataclass(frozen=True)
class DctLearner(CodebookLearner):
    """A prior for each DCT coefficient: a mixture of Gaussians by EM, or one shaped as a Laplacian (section 2.3)."""

    kind = "dct"
    usual_analysis = 16_000, Stft(1024, 512, "sine")

    states: int = option(4, low=1, high=64)
    iterations: int = count_option(15)
    floor: float = option(0.01, low=0, high=1)
    laplacian: bool = False

    def width(self, stft: Stft, sample_rate: int) -> int:
        return stft.length

    def frames(self, bundle: Bundle, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Frames]:
        for channels, *place in waveforms(bundle, sample_rate, self.shifts, like):
            yield Frames.of(dct.analyse(channels, stft).square().flatten(0, 1), *place)

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        return self._laplacian(sample.sqrt().mean(0))

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        squares = batch.features
        posterior, score = dct.posteriors(squares, parameters["weights"].log().unsqueeze(-1), parameters["spectra"])
        sums = {"counts": posterior.sum(0), "squares": (posterior * squares.unsqueeze(-2)).sum(0)}
        return sums | {"sizes": squares.sqrt().sum(0)} | scored(score, squares.numel()), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        if self.laplacian:
            return self._laplacian(sums["sizes"] / sums["counts"].sum(0))
        counts = sums["counts"] + FLOOR
        return {"weights": counts.sum(-1) / counts.sum(), "spectra": (sums["squares"] / counts).clamp_min(FLOOR)}

    def _laplacian(self, mean_sizes: Tensor) -> Tensors:
        spectra = 2 * mean_sizes.square() * dct.laplacian_variances(self.states, mean_sizes)
        return {"weights": torch.full_like(spectra[:, 0], 1 / self.states), "spectra": spectra}


@dataclass(frozen=True)
class MelLearner(NmfLearner):
    """Sparse NMF of the magnitudes in mel bands (eqs. 2.42 and 2.43)."""

    kind = "nmf-mel"
    usual_analysis = 16_000, Stft(1024, 256, "hann")
    front_end: ClassVar[hearing.FrontEnd] = hearing.MEL

    states: int = option(64, low=1, high=1024)
    cost: Cost = "frobenius"
    scale: Scale = "magnitude"
    sparsity: float = option(0.5, low=0, high=MOST_VALUE)
    bands: int = option(128, low=4, high=1024)

    def width(self, stft: Stft, sample_rate: int) -> int:
        return self.bands

    def frames(self, bundle: Bundle, stft: Stft, sample_rate: int, like: Tensor) -> Iterator[Frames]:
        hertz = hearing.frequencies(stft, sample_rate, like)
        for frames in super().frames(bundle, stft, sample_rate, like):
            yield frames._replace(values=self.front_end.features(frames.values, hertz, self.bands).square())


@dataclass(frozen=True)
class SonesLearner(MelLearner):
    """NMF of the specific loudness in bands of the Bark scale (section 2.6)."""

    kind = "nmf-sones"
    front_end = hearing.SONES

    cost: Cost = "kl"
