"""El Chami's mixture of level and phase differences, and the stages in which it is fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsep.kernels.parallel import lazy, together
from torchsep.kernels.planes import FLOOR, frame_weights, sounding, summed_power, transform
from torchsep.kernels.spatial import demixing, ild_ipd, packed
from torchsep.kernels.spatial.assignment import reorder
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.models import checks
from torchsep.models.base import Fitted, fit_context
from torchsep.models.checks import Array
from torchsep.models.spatial import clustering
from torchsep.models.spatial.alignment import ALIGNERS, BinClusters
from torchsep.models.spatial.delays import order_left_to_right
from torchsep.models.spatial.full_rank import FullRank, square_roots
from torchsep.models.spatial.noise import noise_to_signal, noise_whitener
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting

GUIDE_HZ = 300
RESTARTS = 3


class Schedule(NamedTuple):
    """The options of the `ild-ipd` layer that decide the fit."""

    start_iterations: int = 10
    guided_iterations: int = 20
    iterations: int = 10
    newton: bool = True
    tolerance: float = 1e-6
    emphasis: float = 0.2


@dataclass(frozen=True)
class Bins:
    """A mixture's STFT (..., channel, frame, freq) of level about 1, to be clustered."""

    spectrum: Tensor
    sample_rate: float
    live: Tensor  # (..., frame), the frames that are not silence
    thinning: slice  # the frames that a search for a start or an order looks at
    basis: Tensor | None = None  # (..., component, channel, freq), of an array's `strongest_components`
    noise: Tensor | None = None
    present: Tensor | None = None  # (..., cluster), if the items of a batch differ in their number of clusters

    def reduced(self, sources: int) -> "Bins":
        """With an array's strongest components as the `basis`."""
        return replace(self, basis=clustering.strongest_components(self.spectrum[..., self.thinning, :], sources))

    def against_noise(self, sources: int, most: int = clustering.COMPONENTS) -> "Bins":
        """With the components that are strongest against steady noise, and the `noise` that each point amounts to."""
        energy = summed_power(self.spectrum.unbind(-3))
        whitener = noise_whitener(self.spectrum[..., self.thinning, :], energy[..., self.thinning, :])
        whitened = demixing.apply(whitener, self.spectrum)
        basis = clustering.strongest_components(whitened[..., self.thinning, :], sources, most)
        noise = energy * noise_to_signal(whitened) / self.spectrum.shape[-3]
        return replace(self, basis=None if basis is None else demixing.apply(basis, whitener), noise=noise)

    @lazy
    def components(self) -> Tensor:
        return self.spectrum if self.basis is None else demixing.apply(self.basis, self.spectrum)

    @lazy
    def component_noise(self) -> Tensor | None:
        """The `noise` in their units."""
        if self.noise is None or self.basis is None:
            return self.noise
        energies = [summed_power(part.unbind(-3)) / part.shape[-3] for part in (self.components, self.spectrum)]
        return self.noise * energies[0] / energies[1].clamp_min(torch.finfo(self.noise.dtype).tiny)

    def channel_shapes(self, clusters: Clusters, masks: Tensor, frames: slice = slice(None)) -> Tensor:
        """The covariances (..., freq, source, M^2) between the spectrum's own channels."""
        if self.basis is None:
            return clusters.shapes.squeeze(-3)
        return clustering.masked_shapes(self.spectrum[..., frames, :], masks[..., frames])

    @property
    def reach(self) -> int:
        return max(2, round(GUIDE_HZ * 2 * (self.spectrum.shape[-1] - 1) / self.sample_rate))

    def blind_order(self, alignment: str, clusters: Clusters, masks: Tensor) -> Tensor:
        """Which cluster of each bin is which source. In silence all masks would correlate, so they get their means."""
        heard, live = masks[..., self.thinning], self.live[..., None, None, self.thinning]
        heard = torch.where(live, heard, heard @ frame_weights(live, heard))
        shapes = self.channel_shapes(clusters, masks, self.thinning)
        energy = summed_power(self.spectrum[..., self.thinning, :].unbind(-3)).mT.unsqueeze(-2)
        if self.noise is not None:  # where there is only noise, so do they
            noise = self.spectrum.shape[-3] * self.noise[..., self.thinning, :].mT.unsqueeze(-2)
            trust = energy / (energy + noise + FLOOR**2)
            mean = (heard * trust).sum(-1, keepdim=True) / (trust.sum(-1, keepdim=True) + FLOOR)
            heard = torch.lerp(mean, heard, trust)
        return ALIGNERS[alignment](BinClusters(heard, shapes, self.sample_rate, energy=energy, present=self.present))


@dataclass(frozen=True, eq=False, repr=False)
class IldIpd(Fitted):
    """Each point belongs to one source, whose level and phase differences scatter around its own (El Chami 2009).

    Attributes:
        shapes: (..., source, channel^2, freq), each cluster's matrix, packed as in `FullRank`.
        weights: (..., source, freq), each source's share of a bin's points.
    """

    shapes: Tensor
    weights: Tensor

    @classmethod
    def of(cls, shapes: Tensor, masks: Tensor, history: Tensor | None = None) -> Self:
        """From packed matrices, and the masks (..., source, frame, freq) that they gave."""
        return cls(shapes, masks.mean(-2).clamp_min(ild_ipd.MIN_WEIGHT), history=history)

    @classmethod
    def fit(
        cls,
        spectrum: Array,
        sources: int = 2,
        *,
        sample_rate: float = 16_000,
        noise: Array | None = None,
        iterations: int = 10,
        init: "IldIpd | None" = None,
        seed: int = 0,
    ) -> Self:
        """As the `ild-ipd` layer does, with the sources left to right. Points under the `noise` count for less.

        From `init`, only the paper's EM runs, and the sources keep their order.
        """
        checks.check_counts(sources=sources, iterations=iterations)
        with fit_context(seed) as run:
            spectrum, noise, _ = checks.unit_spectrum(checks.as_multichannel(spectrum), noise)
            schedule = Schedule(iterations=iterations)
            if init is not None:
                cues, start = checks.check_init(init, IldIpd)._on(spectrum, noise)
                clusters, history = _em(cues, start, iterations, schedule, run)
                shapes, weights = (part.movedim(-3, -1) for part in (clusters.shapes.squeeze(-3), clusters.weights))
                return cls(shapes, weights.squeeze(-3), history=history)
            live = sounding(summed_power(spectrum.unbind(-3)))
            bins = Bins(spectrum, sample_rate, live, slice(None), noise=noise).reduced(sources)
            clusters, masks, histories = fit_in_stages(
                bins,
                lambda cues: clustering.random_clusters(cues, sources, RESTARTS, run),
                lambda clusters, masks: bins.blind_order("combined", clusters, masks),
                schedule,
                run,
            )
            shapes = bins.channel_shapes(clusters, masks).movedim(-3, -1)
            model = cls.of(shapes, masks.movedim(-3, -1), histories[""])
            return model.reordered(order_left_to_right(shapes, sample_rate))

    def polar(self) -> tuple[Tensor, Tensor, Tensor]:
        """For two channels, the paper's |r|, arg r and rho, each (..., source, freq)."""
        if packed.order(self.shapes, -2) != 2:
            raise InputError("level and phase differences are defined for two channels; use FullRank(shapes).matrices")
        return ild_ipd.to_polar(self.shapes.mT)

    def posteriors(self, spectrum: Array) -> Tensor:
        """The soft masks (..., source, frame, freq) of eq. 7."""
        spectrum = checks.unit_spectrum(checks.as_multichannel(spectrum))[0]
        return ild_ipd.posteriors(*self._on(spectrum, None)).squeeze(-3).movedim(-3, -1)

    def log_likelihood(self, spectrum: Array, noise: Array | None = None) -> Tensor:
        """Of the points' directions (eq. 8), over that of directions that are uniform."""
        spectrum, noise, _ = checks.unit_spectrum(checks.as_multichannel(spectrum), noise)
        return ild_ipd.cluster_step(*self._on(spectrum, noise), newton=False)[1].mean((-2, -1))

    def sample(self, frames: int, seed: int = 0) -> Tensor:
        """A random STFT (..., channel, frame, freq) in which each point has one source."""
        checks.check_counts(frames=frames)
        fitting, cumulative = Fitting.seeded(seed), self.weights.cumsum(-2).unsqueeze(-2)
        *batch, _, size, bins = self.shapes.shape
        draws = fitting.uniform(*batch, 1, frames, bins, like=cumulative) * cumulative[..., -1:, :, :]
        white = fitting.normal(*batch, 1, math.isqrt(size), frames, bins, like=cumulative)
        chosen = (cumulative < draws).sum(-3)[..., None, None, :, :]
        return transform(square_roots(self.shapes), white).take_along_dim(chosen, -4).squeeze(-4)

    def reordered(self, order: Tensor) -> Self:
        return type(self)(reorder(self.shapes, order), reorder(self.weights, order), history=self.history)

    def _on(self, spectrum: Tensor, noise: Tensor | None) -> tuple[Cues, Clusters]:
        shapes, batch = FullRank(self.shapes).suiting(spectrum).shapes, spectrum.shape[:-3]
        weights = self.like(spectrum).weights.expand(*batch, -1, -1).mT.unsqueeze(-2)
        clusters = Clusters(shapes.expand(*batch, -1, -1, -1).movedim(-1, -3).unsqueeze(-3), weights)
        return ild_ipd.make_cues(spectrum, 0, noise), clusters


def fit_in_stages(
    bins: Bins,
    start: Callable[[Cues], Clusters],
    order: Callable[[Clusters, Tensor], Tensor],
    schedule: Schedule,
    fitting: Fitting,
    align_last: bool = False,
) -> tuple[Clusters, Tensor, dict[str, Tensor]]:
    """Aligned clusters of the `components`, their masks (..., freq, source, frame), and log-likelihoods."""
    spectrum, noise = bins.components, bins.component_noise

    def first_stage() -> tuple[Clusters, Tensor]:
        thinned = None if noise is None else noise[..., bins.thinning, :]
        few = ild_ipd.make_cues(spectrum[..., bins.thinning, :], schedule.emphasis, thinned)
        return _em(few, start(few), schedule.start_iterations, schedule._replace(newton=False), fitting, bins.present)

    (clusters, history), cues = together(first_stage, lambda: ild_ipd.make_cues(spectrum, schedule.emphasis, noise))
    histories, guided = {"start": history}, schedule.guided_iterations
    if guided:
        clusters = clusters.reordered(order(clusters, ild_ipd.posteriors(cues, clusters).squeeze(-3)))
        clusters, masks = clustering.guide_clusters(
            cues, clusters, bins.live, bins.reach, guided, fitting, bins.present
        )
    if schedule.iterations:
        cues = ild_ipd.equal_weights(cues) if noise is None else ild_ipd.make_cues(spectrum, 0, noise)
        clusters, histories[""] = _em(cues, clusters, schedule.iterations, schedule, fitting, bins.present)
    if schedule.iterations or not guided:
        masks = ild_ipd.posteriors(cues, clusters).squeeze(-3)
    if align_last or not guided:
        last = order(clusters, masks)
        clusters, masks = clusters.reordered(last), reorder(masks, last)
    return clusters, masks, histories


def _em(
    cues: Cues, start: Clusters, iterations: int, schedule: Schedule, fitting: Fitting, present: Tensor | None = None
) -> tuple[Clusters, Tensor]:
    return clustering.fit_clusters(
        cues,
        start,
        iterations=iterations,
        newton=schedule.newton,
        tolerance=schedule.tolerance,
        fitting=fitting,
        present=present,
    )
