"""Fusing several models at several window lengths. This goes beyond the papers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.fitting import Fitting
from torchsep.kernels.consistency import consistent_sources
from torchsep.methods.layer import Histories, Layer, Outcome, labelled
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option

# Fitted variances are too sure of silence, so no source is held further than this under the sum of all.
HUMILITY = 3e-4
# A quiet point beside a loud one holds mostly leakage. In the joint filter it is held no tighter than this share of
# its bin's mean, or such points would outvote the loud ones.
LEAKAGE = 1e-3


@dataclass(frozen=True)
class Fusion(Layer):
    """Runs every member from the current estimate under each window, and combines what they find.

    Fits from different starts err in different places, so under each window the members' variances are averaged in
    the log domain. The windows' estimates are then averaged, and `consistency` steps move that average towards the
    waveforms that are most likely under all windows at once. Those steps need gains, not per-frequency mixing.
    """

    kind = "fusion"
    nested = ("members",)

    members: tuple[Layer, ...] = ()
    windows: tuple[float, ...] = option((0.5, 1, 2), low=0.05, high=16)
    consistency: int = option(0, low=0)

    @property
    def steps(self) -> int:
        return len(self.windows) * sum(member.steps for member in self.members) + self.consistency

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        current = mixture.images(estimate)
        fused, models = torch.zeros_like(current), []
        histories: Histories = {}
        for window in self.windows:
            view = mixture.rescaled(window)
            prior, found = self._pool(view, estimate if view is mixture else view.adopt(current), fitting)
            fused += view.images(view.posterior(prior)) / len(self.windows)
            models.append((view.stft, prior))
            histories |= labelled(f"x{window:g}", found)
        if self.consistency and not mixture.mixing.is_complex() and mixture.sources > mixture.mixing.shape[-3]:
            fused = self._reconcile(fused, mixture.mixing, models, fitting)
        return Outcome(mixture.adopt(fused, dict(models).get(mixture.stft)), histories)

    def _pool(self, view: Mixture, start: Estimate, fitting: Fitting) -> tuple[Tensor, Histories]:
        log_prior = torch.zeros_like(start.prior)
        histories: Histories = {}
        for index, member in enumerate(self.members):
            outcome = member.apply(view, start, fitting)
            log_prior += outcome.estimate.prior.log()
            histories |= labelled(f"{index}.{member.kind}", outcome.histories)
        prior = (log_prior / len(self.members)).exp()
        return prior + HUMILITY * prior.sum(-3, keepdim=True), histories

    def _reconcile(self, images: Tensor, mixing: Tensor, models: list[tuple[Stft, Tensor]], fitting: Fitting) -> Tensor:
        gains = mixing.transpose(-3, -2)
        eased = [(stft, prior + LEAKAGE * prior.sum(-3, keepdim=True).mean(-2, keepdim=True)) for stft, prior in models]
        sources = consistent_sources((gains * images).sum(-2), mixing, eased, self.consistency, fitting.tick)
        return gains * sources.unsqueeze(-2)
