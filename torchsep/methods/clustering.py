"""Blind separation by clustering each bin's level and phase differences (El Chami 2009)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsep.errors import ConfigError, InputError
from torchsep.fitting import Fitting
from torchsep.kernels import ild_ipd, packed
from torchsep.kernels.assignment import best_assignment, reorder
from torchsep.kernels.ild_ipd import Clusters, Cues
from torchsep.kernels.kmeans import kmeans
from torchsep.kernels.planes import sounding
from torchsep.methods.layer import Histories, Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spatial.alignment import ALIGNERS, Unaligned
from torchsep.spatial.delays import order_left_to_right
from torchsep.spatial.ild_ipd import (
    fit_clusters,
    follow_clusters,
    guide_clusters,
    random_clusters,
    strongest_components,
)
from torchsep.spatial.models import FullRank, RankOne

MAX_SOURCES = 8
# A cluster has four parameters in each bin, and a frame gives two numbers.
FRAMES_PER_SOURCE = 2
GUIDE_HZ = 300


@dataclass(frozen=True)
class Clustering(Layer):
    """Clusters each bin alone, aligns the bins and masks the mixture.

    Later layers get each cluster's mixing vector. With `spread` it comes with the scatter around it (rho).
    Bare vectors must explain the reverberation too, and where they are nearly parallel the stems grow far too loud.

    Where the sources' positions are already known, they decide the order and no alignment is needed.
    """

    opens = True
    blind = True
    locates = True

    alignment: Literal["combined", "envelope", "oracle", "none"] = "combined"
    restarts: int = option(3, low=1, high=100)
    spread: bool = True

    @abstractmethod
    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, Histories]:
        """Aligned clusters of `strongest_components`, their masks (..., freq, source, frame), and log-likelihoods."""

    def check(self, sources: int) -> None:
        if sources > MAX_SOURCES:
            raise ConfigError(f"{self.kind} separates at most {MAX_SOURCES} sources, not {sources}; ask for fewer")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if (frames := mixture.spectrum.shape[-2]) < FRAMES_PER_SOURCE * mixture.sources:
            raise InputError(
                f"{frames} frames of audio cannot support {mixture.sources} sources; "
                f"ask for at most {max(frames // FRAMES_PER_SOURCE, 1)}, or use a longer recording"
            )
        if self.alignment == "oracle" and mixture.references is None:
            raise ConfigError("alignment=oracle needs the true images; pass them to torchsep.separate as references")
        histories: Histories = {}
        if (shapes := fitting.held.get(self)) is None:
            clusters, masks, histories = self.cluster(mixture, fitting)
            shapes, masks = _channel_shapes(mixture, clusters, masks).movedim(-3, -1), masks.movedim(-3, -1)
            if mixture.positions is None and self.alignment != "oracle":
                order = order_left_to_right(shapes, mixture.sample_rate)
                shapes, masks = reorder(shapes, order), reorder(masks, order)
            fitting.found[self] = shapes
        else:
            masks = self.assign(mixture, shapes.movedim(-1, -3).unsqueeze(-3)).movedim(-3, -1)
            for _ in range(self.steps):
                fitting.tick()
        spatial = FullRank.of_scatter(shapes)
        placed = mixture.placed(spatial if self.spread else RankOne(spatial.vectors()))
        return Outcome(mixture.masked(masks.contiguous()), histories, placed)

    def assign(self, mixture: Mixture, shapes: Tensor) -> Tensor:
        """The masks of clusters that are held."""
        return follow_clusters(ild_ipd.make_cues(mixture.spectrum), shapes, _reach(mixture))

    def align(self, mixture: Mixture, clusters: Clusters, masks: Tensor) -> tuple[Clusters, Tensor]:
        shapes, thinned = _channel_shapes(mixture, clusters, masks), _thinning(mixture)
        if self.alignment == "oracle" and mixture.references is not None:
            truth = (mixture.stft.analyse(mixture.references) * mixture.spectrum.conj().unsqueeze(-4)).real.sum(-3)
            order = ALIGNERS["oracle"](Unaligned(masks, shapes, mixture.sample_rate, truth.movedim(-1, -3)))
        elif mixture.positions is not None:
            order = best_assignment(mixture.positions.covariances().movedim(-1, -3) @ shapes.mT)
        else:
            heard = _neutral_in_silence(masks[..., thinned], sounding(mixture.energy)[..., thinned])
            order = ALIGNERS[self.alignment](Unaligned(heard, shapes, mixture.sample_rate))
        return clusters.reordered(order), reorder(masks, order)


@dataclass(frozen=True)
class IldIpd(Clustering):
    """The paper's EM and soft masks (sections 2.3 and 3), in three stages.

    1. `start_iterations` basic steps on every restart; each bin keeps its best, and the bins are aligned.
    2. `guided_iterations` steps that restart each bin from its neighbours. These are not in the paper.
    3. Up to `iterations` steps of the paper's EM. With none, the masks keep the neighbours' evidence.

    In the first two, a point weighs its energy to the power `emphasis`.
    """

    kind = "ild-ipd"

    start_iterations: int = option(10, low=1)
    guided_iterations: int = option(20, low=0)
    iterations: int = option(10, low=0)
    newton: bool = True
    tolerance: float = option(1e-6, low=0)
    emphasis: float = option(0.2, low=0, high=1)

    @property
    def steps(self) -> int:
        return self.start_iterations + self.guided_iterations + self.iterations

    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, Histories]:
        spectrum = strongest_components(mixture.spectrum)
        cues = ild_ipd.make_cues(spectrum, self.emphasis)
        few = ild_ipd.make_cues(spectrum[..., _thinning(mixture), :], self.emphasis)
        clusters, history = self._fit(few, self._start(few, mixture, fitting), self.start_iterations, False, fitting)
        histories = {"start": history}
        if self.guided_iterations:
            clusters, masks = self.align(mixture, clusters, _masks(cues, clusters))
            clusters, masks = guide_clusters(cues, clusters, _reach(mixture), self.guided_iterations, fitting)
        if self.iterations:
            cues = ild_ipd.equal_say(cues)
            clusters, histories[""] = self._fit(cues, clusters, self.iterations, self.newton, fitting)
        if self.iterations or not self.guided_iterations:
            masks = _masks(cues, clusters)
        if not self.guided_iterations or self.alignment == "oracle":
            clusters, masks = self.align(mixture, clusters, masks)
        return clusters, masks, histories

    def _start(self, cues: Cues, mixture: Mixture, fitting: Fitting) -> Clusters:
        if mixture.positions is None:
            return random_clusters(cues, mixture.sources, self.restarts, fitting)
        directions = packed.outer(mixture.positions.vectors().movedim(-1, -3).mT + 0j, -1).unsqueeze(-3)
        heard = ild_ipd.make_cues(mixture.spectrum[..., _thinning(mixture), :])
        return ild_ipd.from_posteriors(cues, ild_ipd.nearness(heard, directions))

    def _fit(
        self, cues: Cues, start: Clusters, iterations: int, newton: bool, fitting: Fitting
    ) -> tuple[Clusters, Tensor]:
        return fit_clusters(
            cues, start, iterations=iterations, newton=newton, tolerance=self.tolerance, fitting=fitting
        )


@dataclass(frozen=True)
class KMeans(Clustering):
    """The paper's baseline (section 4.1): K-means in each bin, and binary masks.

    Level and phase difference are taken as a point on a sphere, where the phase has no seam at pi.
    """

    kind = "kmeans"

    iterations: int = option(15, low=1)

    @property
    def steps(self) -> int:
        return 1

    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, Histories]:
        cues = ild_ipd.make_cues(strongest_components(mixture.spectrum))
        draws = fitting.uniform(mixture.sources, self.restarts, like=cues.features)
        masks = kmeans(cues.features.mT, draws, self.iterations)
        fitting.tick()
        clusters, masks = self.align(mixture, ild_ipd.from_posteriors(cues, masks.unsqueeze(-3)), masks)
        return clusters, masks, {"": masks.new_zeros(*masks.shape[:-3], 0)}

    def assign(self, mixture: Mixture, shapes: Tensor) -> Tensor:
        soft = super().assign(mixture, shapes)
        return torch.zeros_like(soft).scatter_(-2, soft.argmax(-2, keepdim=True), 1)


def _neutral_in_silence(masks: Tensor, audible: Tensor) -> Tensor:
    """Masks (..., freq, source, frame) at their means outside the `audible` frames, where they would all correlate."""
    audible = audible[..., None, None, :].to(masks)
    mean = (masks * audible).sum(-1, keepdim=True) / audible.sum(-1, keepdim=True).clamp_min(1)
    return torch.lerp(mean, masks, audible)


def _reach(mixture: Mixture) -> int:
    return max(2, round(GUIDE_HZ * mixture.stft.length / mixture.sample_rate))


def _thinning(mixture: Mixture) -> slice:
    """Frames that overlap by half. More say nothing new to a search for a start or an order."""
    return slice(None, None, max(1, mixture.stft.length // (2 * mixture.stft.hop)))


def _channel_shapes(mixture: Mixture, clusters: Clusters, masks: Tensor) -> Tensor:
    """The clusters' covariances between the recording's own channels, (..., freq, source, M^2)."""
    if mixture.waveform.shape[-2] > 2:
        clusters = ild_ipd.from_posteriors(ild_ipd.make_cues(mixture.spectrum), masks.unsqueeze(-3))
    return clusters.shapes.squeeze(-3)


def _masks(cues: Cues, clusters: Clusters) -> Tensor:
    return ild_ipd.posteriors(cues, clusters).squeeze(-3)
