"""Blind separation by clustering each bin's level and phase differences (El Chami 2009)."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.planes import sounding
from torchsep.kernels.spatial import ild_ipd, packed
from torchsep.kernels.spatial.assignment import best_assignment, reorder
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial import clustering
from torchsep.models.spatial.alignment import ALIGNERS, BinClusters
from torchsep.models.spatial.delays import order_left_to_right
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.models.spatial.ild_ipd import Bins, IldIpd, Schedule, fit_in_stages
from torchsep.models.spatial.rank_one import RankOne
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

MAX_SOURCES = 8
# A cluster has four parameters in each bin, and a frame gives two numbers.
FRAMES_PER_SOURCE = 2


@dataclass(frozen=True)
class Clustering(Layer):
    """Clusters each bin alone, aligns the bins and masks the mixture.

    Later layers get each cluster's mixing vector. With `spread` it comes with the scatter around it (rho).
    Bare vectors must explain the reverberation too, and where they are nearly parallel the stems grow far too loud.

    Where the sources' positions are already known, they decide the order and no alignment is needed.
    """

    needs = Needs(estimate=False, positions="found", excerpts=True)
    alignment: Literal["combined", "envelope", "oracle", "none"] = option(
        "combined", "How bins are matched: combined, envelope, none, or oracle with references"
    )
    restarts: int = option(3, "Random starts in each bin", low=1, high=100)
    spread: bool = option(True, "Later layers get each mixing vector with the scatter around it")

    @abstractmethod
    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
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
        histories: dict[str, Tensor] = {}
        if (shapes := mixture.held.get(self)) is None:
            clusters, masks, histories = self.cluster(mixture, fitting)
            shapes, masks = (
                clustering.channel_shapes(mixture.spectrum, clusters, masks).movedim(-3, -1),
                masks.movedim(-3, -1),
            )
            if mixture.positions is None and self.alignment != "oracle":
                order = order_left_to_right(shapes, mixture.sample_rate)
                shapes, masks = reorder(shapes, order), reorder(masks, order)
        else:
            masks = self.assign(mixture, shapes.movedim(-1, -3).unsqueeze(-3)).movedim(-3, -1)
            for _ in range(self.steps):
                fitting.tick()
        spatial = of_scatter(shapes)
        placed = mixture.placed(spatial if self.spread else RankOne(spatial.vectors()))
        learned = Learned(histories, {"": IldIpd.of(shapes, masks, histories.get(""))}, {self: shapes})
        return Outcome(mixture.masked(masks.contiguous()), learned, placed)

    def assign(self, mixture: Mixture, shapes: Tensor) -> Tensor:
        """The masks of clusters that are held."""
        return clustering.follow_clusters(ild_ipd.make_cues(mixture.spectrum), shapes, _bins(mixture).reach)

    def order(self, mixture: Mixture, clusters: Clusters, masks: Tensor) -> Tensor:
        """Which cluster of each bin is which source."""
        references = mixture.references if self.alignment == "oracle" else None
        if references is None and mixture.positions is None:
            return _bins(mixture).blind_order(self.alignment, clusters, masks)
        shapes = clustering.channel_shapes(mixture.spectrum, clusters, masks)
        if references is None:
            return best_assignment(mixture.spatial.covariances().movedim(-1, -3) @ shapes.mT)
        truth = (mixture.stft.analyse(references) * mixture.spectrum.conj().unsqueeze(-4)).real.sum(-3)
        return ALIGNERS["oracle"](BinClusters(masks, shapes, mixture.sample_rate, truth.movedim(-1, -3)))


@dataclass(frozen=True)
class IldIpdLayer(Clustering):
    """EM on level and phase differences, and soft masks (El Chami 2009, sections 2.3 and 3), in three stages.

    1. `start_iterations` basic steps on every restart; each bin keeps its best, and the bins are aligned.
    2. `guided_iterations` steps that restart each bin from its neighbours. These are not in the paper.
    3. Up to `iterations` steps of the paper's EM. With none, the masks keep the neighbours' evidence.

    In the first two, a point weighs its energy to the power `emphasis`.
    """

    kind = "ild-ipd"
    needs = replace(Clustering.needs, torch_threads=False)

    start_iterations: int = option(10, "Steps of the first stage", low=1)
    guided_iterations: int = option(20, "Steps of the second stage", low=0)
    iterations: int = option(10, "The most steps of the last stage", low=0)
    newton: bool = option(True, "The quasi-Newton step in the last stage; two channels only")
    tolerance: float = option(1e-6, "A bin stops once its log-likelihood per point gains less", low=0)
    emphasis: float = option(0.2, "Each point weighs its energy to this power, in the first two stages", low=0, high=1)

    @property
    def steps(self) -> int:
        return self.start_iterations + self.guided_iterations + self.iterations

    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
        return fit_in_stages(
            _bins(mixture),
            partial(self._start, mixture, fitting),
            partial(self.order, mixture),
            Schedule(*(getattr(self, name) for name in Schedule._fields)),
            fitting,
            align_last=self.alignment == "oracle",
        )

    def _start(self, mixture: Mixture, fitting: Fitting, cues: Cues) -> Clusters:
        if mixture.positions is None:
            return clustering.random_clusters(cues, mixture.sources, self.restarts, fitting)
        directions = packed.outer(mixture.positions.vectors().movedim(-1, -3).mT + 0j, -1).unsqueeze(-3)
        heard = ild_ipd.make_cues(mixture.spectrum[..., _bins(mixture).thinning, :])
        return ild_ipd.from_posteriors(cues, ild_ipd.nearness(heard, directions))


@dataclass(frozen=True)
class KmeansLayer(Clustering):
    """El Chami's baseline (2009, section 4.1): K-means in each bin, and binary masks.

    Level and phase difference are taken as a point on a sphere, where the phase has no seam at pi.
    """

    kind = "kmeans"

    iterations: int = option(15, "Steps of K-means", low=1)

    @property
    def steps(self) -> int:
        return 1

    def cluster(self, mixture: Mixture, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
        cues = ild_ipd.make_cues(clustering.strongest_components(mixture.spectrum))
        draws = fitting.uniform(mixture.sources, self.restarts, like=cues.features)
        masks = kmeans(cues.features.mT, draws, self.iterations)
        fitting.tick()
        clusters = ild_ipd.from_posteriors(cues, masks.unsqueeze(-3))
        order = self.order(mixture, clusters, masks)
        return clusters.reordered(order), reorder(masks, order), {"": masks.new_zeros(*masks.shape[:-3], 0)}

    def assign(self, mixture: Mixture, shapes: Tensor) -> Tensor:
        soft = super().assign(mixture, shapes)
        return torch.zeros_like(soft).scatter_(-2, soft.argmax(-2, keepdim=True), 1)


def _bins(mixture: Mixture) -> Bins:
    # Frames that overlap by more than half tell a search for a start or an order nothing new.
    thinning = slice(None, None, max(1, mixture.stft.length // (2 * mixture.stft.hop)))
    return Bins(mixture.spectrum, mixture.sample_rate, sounding(mixture.energy), thinning)
