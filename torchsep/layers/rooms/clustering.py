"""Blind separation by clustering each bin's level and phase differences (El Chami 2009)."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import FLOOR, sounding
from torchsep.kernels.spatial import ild_ipd, packed
from torchsep.kernels.spatial.assignment import best_assignment, reorder
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.layers.base import Layer, Learned, Outcome, check_members
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.rooms.noise import NoiseLayer
from torchsep.layers.rooms.wpe import WpeLayer
from torchsep.models.spatial import clustering
from torchsep.models.spatial.alignment import ALIGNERS, BinClusters
from torchsep.models.spatial.delays import order_left_to_right
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.models.spatial.ild_ipd import Bins, IldIpd, Schedule
from torchsep.models.spatial.noise import noise_cluster
from torchsep.models.spatial.rank_one import RankOne
from torchsep.models.spatial.variants import Fit, Variant, fit_variants
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

MAX_SOURCES = 8
# A cluster has four parameters in each bin, and a frame gives two numbers.
FRAMES_PER_SOURCE = 2
HOLDING_STEPS = 10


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
    against_noise: bool = option(False, "Weigh points, and pick an array's components, by their SNR in steady noise")
    before: tuple[WpeLayer, ...] | None = option(None, "A wpe layer that runs first, as if it stood before this one")
    after: tuple[NoiseLayer, ...] | None = option(None, "A noise layer that runs last, as if it stood after this one")

    def __post_init__(self) -> None:
        check_members(self.before or (), WpeLayer, "cannot run before the clustering")
        check_members(self.after or (), NoiseLayer, "cannot run after the clustering")
        super().__post_init__()

    @property
    def steps(self) -> int:
        return self.clustering_steps + sum(layer.steps for layer in self.inner())

    @property
    @abstractmethod
    def clustering_steps(self) -> int: ...

    @abstractmethod
    def cluster(self, mixture: Mixture, bins: Bins, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
        """Aligned clusters of the bins' components, their masks (..., freq, source, frame), and log-likelihoods."""

    def check(self, sources: int) -> None:
        if sources > MAX_SOURCES:
            raise ConfigError(f"{self.kind} separates at most {MAX_SOURCES} sources, not {sources}; ask for fewer")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        learned = Learned()
        for layer in (*(self.before or ()), self, *(self.after or ())):
            outcome = self._cluster(mixture, fitting) if layer is self else layer.apply(mixture, estimate, fitting)
            learned |= outcome.learned if layer is self else outcome.learned.under(layer.kind)
            estimate, mixture = outcome.estimate, outcome.mixture or mixture
        return Outcome(estimate, learned, mixture)

    def _cluster(self, mixture: Mixture, fitting: Fitting) -> Outcome:
        if (frames := mixture.spectrum.shape[-2]) < FRAMES_PER_SOURCE * mixture.sources:
            raise InputError(
                f"{frames} frames of audio cannot support {mixture.sources} sources; "
                f"ask for at most {max(frames // FRAMES_PER_SOURCE, 1)}, or use a longer recording"
            )
        if self.alignment == "oracle" and mixture.references is None:
            raise ConfigError("alignment=oracle needs the true images; pass them to torchsep.separate as references")
        bins, histories = self._bins(mixture), dict[str, Tensor]()
        if (held := mixture.held.get(self)) is None:
            clusters, masks, histories = self.cluster(mixture, bins, fitting)
            to_hold = self.to_hold(bins, clusters)
        else:
            to_hold = held.movedim(-1, -3).unsqueeze(-3)
            clusters, masks = Clusters(to_hold, torch.ones_like(to_hold[..., 0])), self.assign(bins, to_hold)
            for _ in range(self.clustering_steps):
                fitting.tick()
        to_hold, shapes, masks = (
            part.movedim(-3, -1) for part in (to_hold.squeeze(-3), bins.channel_shapes(clusters, masks), masks)
        )
        if held is None and mixture.positions is None and self.alignment != "oracle":
            order = order_left_to_right(shapes, mixture.sample_rate)
            to_hold, shapes, masks = (reorder(part, order) for part in (to_hold, shapes, masks))
        spatial = of_scatter(shapes)
        placed = mixture.placed(spatial if self.spread else RankOne(spatial.vectors()))
        positions: dict[Hashable, Tensor] = {self: to_hold}
        positions |= {} if bins.basis is None else {(self, "basis"): bins.basis}
        learned = Learned(histories, {"": IldIpd.of(shapes, masks, histories.get(""))}, positions)
        return Outcome(mixture.masked(masks.contiguous()), learned, placed)

    def _bins(self, mixture: Mixture) -> Bins:
        # Frames that overlap by more than half tell a search for a start or an order nothing new.
        thinning = slice(None, None, max(1, mixture.stft.length // (2 * mixture.stft.hop)))
        bins = Bins(mixture.spectrum, mixture.sample_rate, sounding(mixture.energy), thinning)
        if self in mixture.held:
            return replace(bins, basis=mixture.held.get((self, "basis")))
        return bins.against_noise(mixture.sources) if self.against_noise else bins.reduced(mixture.sources)

    def to_hold(self, bins: Bins, clusters: Clusters) -> Tensor:
        """The shapes that `assign` is to get."""
        return clusters.shapes

    def assign(self, bins: Bins, shapes: Tensor) -> Tensor:
        """The masks of clusters that are held."""
        return clustering.follow_clusters(ild_ipd.make_cues(bins.components), shapes, bins.reach)

    def order(self, mixture: Mixture, bins: Bins, clusters: Clusters, masks: Tensor) -> Tensor:
        """Which cluster of each bin is which source."""
        references = mixture.references if self.alignment == "oracle" else None
        if references is None and mixture.positions is None:
            return bins.blind_order(self.alignment, clusters, masks)
        shapes = bins.channel_shapes(clusters, masks)
        if references is None:
            return best_assignment(mixture.spatial.covariances().movedim(-1, -3) @ shapes.mT)
        truth = (mixture.stft.analyse(references) * mixture.spectrum.conj().unsqueeze(-4)).real.sum(-3)
        return ALIGNERS["oracle"](BinClusters(masks, shapes, mixture.sample_rate, truth.movedim(-1, -3)))


@dataclass(frozen=True)
class IldIpdLayer(Clustering):
    """EM on level and phase differences, and soft masks (El Chami 2009, sections 2.3 and 3), in three stages.

    1. `start_iterations` basic steps on every restart; each bin keeps its best, and the bins are aligned.
    2. `guided_iterations` steps that restart each bin from its neighbours. These are not in the paper.
    3. Up to `iterations` steps of the paper's EM. With 0, the masks keep the priors of stage 2.

    In the first two, a point weighs its energy to the power `emphasis`. With `against_noise`, the last of several
    `attempts` has a spare cluster, and is kept if that holds steady noise.
    """

    kind = "ild-ipd"

    start_iterations: int = count_option(10, "Steps of the first stage")
    guided_iterations: int = count_option(20, "Steps of the second stage", low=0)
    iterations: int = count_option(10, "The most steps of the last stage", low=0)
    newton: bool = option(True, "The quasi-Newton step in the last stage; two channels only")
    tolerance: float = option(1e-6, "A bin stops once its log-likelihood per point gains less", low=0, high=MOST_VALUE)
    emphasis: float = option(0.2, "Each point weighs its energy to this power, in the first two stages", low=0, high=1)
    attempts: int = option(1, "Whole fits, of which the one whose bins agree best is kept", low=1, high=16)

    @property
    def clustering_steps(self) -> int:
        return self.attempts * (self.start_iterations + self.guided_iterations + self.iterations)

    def cluster(self, mixture: Mixture, bins: Bins, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
        # Without a spare cluster, a loud fan takes a talker's.
        spare = self.attempts > 1 and self.against_noise and mixture.positions is None and self.alignment != "oracle"
        counts = [mixture.sources] * (self.attempts - 1) + [mixture.sources + spare]
        draws = fitting.spawn(self.attempts) if self.attempts > 1 else [fitting]
        fits = fit_variants(
            [Variant(bins, n, partial(self._start, mixture, bins, n, x)) for n, x in zip(counts, draws, strict=True)],
            partial(self.order, mixture),
            Schedule(*(getattr(self, name) for name in Schedule._fields)),
            fitting,
            align_last=self.alignment == "oracle",
        )
        if self.attempts == 1:
            return fits[0]
        cues = ild_ipd.make_cues(bins.components, self.emphasis, bins.component_noise)

        def judged(fit: Fit) -> list[Tensor]:
            clusters, masks, histories = fit
            if masks.shape[-2] > mixture.sources:
                return [*_without_noise(mixture, bins, clusters, masks), histories["start"]]
            return [clustering.agreement(cues, clusters, bins.live, bins.reach), *clusters, masks, histories["start"]]

        scores, *parts = zip(*spread(judged, fits), strict=True)
        best = torch.stack(scores).argmax(0)
        shapes, weights, masks, history = (_chosen(candidates, best) for candidates in parts)
        return Clusters(shapes, weights), masks, {"start": history}

    def _start(self, mixture: Mixture, bins: Bins, count: int, fitting: Fitting, cues: Cues) -> Clusters:
        if mixture.positions is None:
            return clustering.random_clusters(cues, count, self.restarts, fitting)
        directions = packed.outer(mixture.positions.vectors().movedim(-1, -3).mT + 0j, -1).unsqueeze(-3)
        heard = ild_ipd.make_cues(mixture.spectrum[..., bins.thinning, :])
        return ild_ipd.from_posteriors(cues, ild_ipd.nearness(heard, directions))


@dataclass(frozen=True)
class KmeansLayer(Clustering):
    """El Chami's baseline (2009, section 4.1): K-means in each bin, and binary masks.

    Level and phase difference are taken as a point on a sphere, where the phase has no seam at pi.
    """

    kind = "kmeans"

    iterations: int = count_option(15, "Steps of K-means")

    @property
    def clustering_steps(self) -> int:
        return 1

    def cluster(self, mixture: Mixture, bins: Bins, fitting: Fitting) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
        cues = ild_ipd.make_cues(bins.components)
        draws = fitting.uniform(mixture.sources, self.restarts, like=cues.features)
        masks = kmeans(cues.features.mT, draws, self.iterations)
        fitting.tick()
        clusters = ild_ipd.from_posteriors(cues, masks.unsqueeze(-3))
        order = self.order(mixture, bins, clusters, masks)
        return clusters.reordered(order), reorder(masks, order), {"": masks.new_zeros(*masks.shape[:-3], 0)}

    def to_hold(self, bins: Bins, clusters: Clusters) -> Tensor:
        # Blocks are assigned by likelihood, for which the scatter of hard clusters is only a start.
        cues = ild_ipd.make_cues(bins.components)
        return clustering.guide_clusters(cues, clusters, bins.live, bins.reach, HOLDING_STEPS, Fitting())[0].shapes

    def assign(self, bins: Bins, shapes: Tensor) -> Tensor:
        soft = super().assign(bins, shapes)
        return torch.zeros_like(soft).scatter_(-2, soft.argmax(-2, keepdim=True), 1)


def _without_noise(mixture: Mixture, bins: Bins, clusters: Clusters, masks: Tensor) -> list[Tensor]:
    """A score, and the clusters and masks but the steadiest. The score beats all others if that one is noise."""
    assert bins.noise is not None
    energy = mixture.energy + FLOOR
    steadiest, noisy = noise_cluster(masks, energy, energy / (energy + bins.spectrum.shape[-3] * bins.noise))
    others = torch.arange(mixture.sources, device=masks.device)
    others = (others + (others >= steadiest.unsqueeze(-1))).unsqueeze(-2)
    clusters, masks = clusters.reordered(others), masks.take_along_dim(others.unsqueeze(-1), -2) + FLOOR
    score = torch.where(noisy, torch.inf, -torch.inf).to(masks.dtype)
    return [score, *clusters, masks / masks.sum(-2, keepdim=True)]


def _chosen(parts: Sequence[Tensor], index: Tensor) -> Tensor:
    """For each item of a batch, its part of that `index` (...). A history that stopped early cuts the others."""
    stacked = torch.stack([part[..., : min(other.shape[-1] for other in parts)] for part in parts])
    return stacked.take_along_dim(index.view(1, *index.shape, *[1] * (parts[0].ndim - index.ndim)), 0).squeeze(0)
