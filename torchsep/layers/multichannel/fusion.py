"""Fusing several models at several window lengths. This goes beyond the papers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.consistency import consistent_sources
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

# Fitted variances are too sure of silence, so no source is held further than this under the sum of all.
LEAST_SHARE = 3e-4
# A quiet point beside a loud one holds mostly leakage. In the joint filter it is held no tighter than this share of
# its bin's mean, or such points would outvote the loud ones.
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
    consistency: int = option(0, "Steps of the joint filter; used with gains and more sources than channels", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for member in self.members:
            if member.needs.positions == "found":
                raise ConfigError(f"{member.kind} finds its own order of sources; put it before the fusion")

    @property
    def steps(self) -> int:
        return len(self.windows) * sum(member.steps for member in self.members) + self.consistency

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        current = mixture.images(estimate)
        fused, models, result, learned = torch.zeros_like(current), [], mixture, Learned()
        for window in self.windows:
            view = mixture.rescaled(window, self.overlap)
            pooled = self._pool(view, estimate if view is mixture else view.adopt(current), fitting)
            fused += view.images(pooled.estimate) / len(self.windows)
            models.append((view.stft, pooled.estimate.prior))
            learned |= pooled.learned.under(f"x{window:g}")
            if pooled.mixture and (window == 1 or result is mixture):
                result = mixture.placed(pooled.mixture.spatial.resampled(mixture.stft.bins))
        hidden = mixture.sources > mixture.waveform.shape[-2]
        if self.consistency and hidden and not result.spatial.per_frequency:
            fused = self._reconcile(fused, result.spatial.vectors(), models, fitting)
        adopted = result.adopt(fused, dict(models).get(mixture.stft))
        return Outcome(adopted, learned, None if result is mixture else result)

    def _pool(self, view: Mixture, start: Estimate, fitting: Fitting) -> Outcome:
        outcomes = [member.apply(view, start, fitting) for member in self.members]
        learned = Learned()
        for index, (member, outcome) in enumerate(zip(self.members, outcomes, strict=True)):
            learned |= outcome.learned.under(f"{index}.{member.kind}")
        prior = _mean(outcome.estimate.prior.log() for outcome in outcomes).exp()
        prior += LEAST_SHARE * prior.sum(-3, keepdim=True)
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
    return torch.stack(list(terms)).mean(0)
