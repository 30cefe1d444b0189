"""Fusing several models at several window lengths. This goes beyond the papers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import add_up
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.consistency import consistent_sources
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option

# Fitted variances are too sure of silence, so every source's variance is raised by this share of their sum.
LEAST_SHARE = 3e-4
# A quiet point beside a loud one holds mostly leakage, and would outvote the loud one in the joint filter. So there
# every variance is raised by this share of its bin's mean.
LEAKAGE = 1e-3


@dataclass(frozen=True)
class FusionLayer(Layer):
    """Runs every member from the current estimate under each window, and combines what they find.

    Fits from different starts err in different places, so under each window the members' variances are averaged in
    the log domain; members that fit their own spatial models have their stems averaged instead. The windows'
    estimates are then averaged, and `consistency` steps move that average towards the waveforms that are most
    likely under all windows at once. Those steps need gains, not a per-frequency model.
    """

    kind = "fusion"
    needs = Needs(positions="given")

    members: tuple[Layer, ...] = option((), "Layers that each start from the current estimate")
    windows: tuple[float, ...] = option((0.5, 1, 2), "Window lengths, relative to the STFT's", low=0.05, high=16)
    overlap: float | None = option(None, "The members' overlap; null keeps the STFT's", low=0.05, high=0.99)
    consistency: int = count_option(
        0, "Steps of the joint filter; used with gains and more sources than channels", low=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for member in self.members:
            if member.needs.positions == "found" and not member.reads_estimate:
                raise ConfigError(f"{member.kind} finds its own order of sources; put it before the fusion")
            if any(inner.adds for inner in member.walk()):
                raise ConfigError(f"{member.kind} changes the mixture for all later layers; put it before the fusion")

    @property
    def steps(self) -> int:
        return len(self.windows) * sum(member.steps for member in self.members) + self.consistency

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        current = mixture.images(estimate)
        fittings = fitting.spawn(len(self.windows))

        def under(index: int) -> tuple[Stft, Tensor, Tensor, Learned, Mixture | None]:
            view = mixture.rescaled(self.windows[index], self.overlap)
            pooled = self._pool(view, estimate if view is mixture else view.adopt(current), fittings[index])
            return view.stft, view.images(pooled.estimate), pooled.estimate.prior, pooled.learned, pooled.mixture

        stfts, images, priors, fits, refitted = zip(*spread(under, range(len(self.windows))), strict=True)
        fused, models = _mean(images), list(zip(stfts, priors, strict=True))
        del images
        result, learned = mixture, Learned()
        for window, of_window, placed in zip(self.windows, fits, refitted, strict=True):
            learned |= of_window.under(f"x{window:g}")
            if placed and (window == 1 or result is mixture):
                result = mixture.placed(placed.spatial.resampled(mixture.stft.bins))
        hidden = mixture.sources > mixture.waveform.shape[-2]
        if self.consistency and hidden and not result.spatial.per_frequency:
            fused = self._reconcile(fused, result.spatial.vectors(), models, fitting)
        adopted = result.adopt(fused, dict(models).get(mixture.stft))
        return Outcome(adopted, learned, None if result is mixture else result)

    def _pool(self, view: Mixture, start: Estimate, fitting: Fitting) -> Outcome:
        pairs = zip(self.members, fitting.spawn(len(self.members)), strict=True)
        _ = view.spectrum, start.power  # once, and not by each member at the same time
        outcomes = spread(lambda pair: pair[0].apply(view, start, pair[1]), pairs)
        learned = Learned()
        for index, (member, outcome) in enumerate(zip(self.members, outcomes, strict=True)):
            learned |= outcome.learned.under(f"{index}.{member.kind}")
        prior = _geometric_mean([outcome.estimate.prior for outcome in outcomes])
        prior = torch.add(prior, prior.sum(-3, keepdim=True), alpha=LEAST_SHARE)
        refitted = next((outcome.mixture for outcome in outcomes if outcome.mixture), None)
        estimate = (refitted or view).posterior(prior)
        if refitted:
            estimate = replace(estimate, spectra=lambda: _mean(outcome.estimate.spectra() for outcome in outcomes))
        return Outcome(estimate, learned, refitted)

    def _reconcile(self, images: Tensor, mixing: Tensor, models: list[tuple[Stft, Tensor]], fitting: Fitting) -> Tensor:
        gains = mixing.transpose(-3, -2)
        eased = [(stft, prior + LEAKAGE * prior.sum(-3, keepdim=True).mean(-2, keepdim=True)) for stft, prior in models]
        sources = consistent_sources((gains * images).sum(-2), mixing, eased, self.consistency, fitting.tick)
        return gains * sources.unsqueeze(-2)


def _mean(terms: Iterable[Tensor]) -> Tensor:
    listed = list(terms)
    return listed[0] if len(listed) == 1 else add_up(listed).div_(len(listed))


def _geometric_mean(terms: list[Tensor]) -> Tensor:
    if len(terms) == 2:
        return torch.mul(*terms).sqrt_()
    return terms[0] if len(terms) == 1 else _mean(term.log() for term in terms).exp_()
