"""Adapting a GMM to a recording: acoustically, or by a filter and a gain per state (Ozerov 2007, section IV)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.codebooks.adaptation import filter_step, gain_step
from torchsep.kernels.codebooks.factorial import Statistics, rows
from torchsep.kernels.planes import FLOOR, running_sum
from torchsep.models.gmm import GMM, kmeans_start
from torchsep.runtime.fitting import Fitting

# W of Algorithm 2.
MAXIMISATIONS = 3
START_FRAMES_PER_STATE = 16


@dataclass(frozen=True)
class Adapted:
    """The general model, with a power response (..., freq) and gains (..., state)."""

    general: GMM
    response: Tensor
    gains: Tensor

    @staticmethod
    def start(general: GMM) -> "Adapted":
        return Adapted(general, torch.ones_like(general.spectra[..., 0, :]), torch.ones_like(general.weights))

    @property
    def gmm(self) -> GMM:
        """Eqs. 18 and 20."""
        spectra = self.general.spectra * self.response.unsqueeze(-2) * self.gains.unsqueeze(-1)
        return GMM(self.general.weights, spectra.clamp_min(FLOOR))

    def step(self, seen: Statistics, fit_filter: bool, fit_gains: bool) -> "Adapted":
        """The M-step of Algorithm 2, for the chosen parameters."""
        spectra, response, gains = self.general.spectra, self.response, self.gains
        for _ in range(MAXIMISATIONS if fit_filter and fit_gains else 1):
            if fit_filter:
                response = filter_step(spectra, gains, seen)
            if fit_gains:
                gains = gain_step(spectra, response, gains, seen)
        return Adapted(self.general, response, gains)


def adapt_gmm(
    power: Tensor, chosen: Tensor, general: GMM, *, relevance: float, states: int, iterations: int, fitting: Fitting
) -> GMM:
    """Ozerov 2007, eq. 15, on the frames of clean power (..., frame, freq) where `chosen` (..., frame) is 1.

    With no `relevance` the general model plays no part: `states` are learned from a K-means start.
    """
    model = general
    if not relevance:
        count = min(power.shape[-2], START_FRAMES_PER_STATE * states)
        marks = (torch.arange(count, dtype=power.dtype, device=power.device) + 0.5) / count * chosen.sum(-1, True)
        spread = torch.searchsorted(running_sum(chosen), marks).clamp_max(power.shape[-2] - 1)
        model, _ = kmeans_start(rows(power, spread), states, False, fitting, restarts=1)
    on_host = power.device.type == "cpu"  # elsewhere, looking at a value would stall the device
    if on_host:
        first = chosen.argsort(dim=-1, descending=True, stable=True)[..., : int(chosen.sum(-1).max())]
        power, chosen = rows(power, first), chosen.gather(-1, first)
    for _ in range(iterations):
        seen = model.statistics(power, chosen)[0]
        updated = (general if relevance else model).updated(seen, relevance)
        if on_host and torch.equal(updated.spectra, model.spectra) and torch.equal(updated.weights, model.weights):
            break
        model = updated
    return model
