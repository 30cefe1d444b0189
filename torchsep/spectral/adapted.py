"""A GMM seen through a filter and a gain for each state (Ozerov 2007, section IV-D)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.adaptation import filter_step, gain_step
from torchsep.kernels.factorial import Statistics
from torchsep.kernels.planes import FLOOR
from torchsep.spectral.gmm import Gmm

# W of Algorithm 2.
MAXIMISATIONS = 3


@dataclass(frozen=True)
class Adapted:
    """The general model, with a power response (..., freq) and gains (..., state)."""

    general: Gmm
    response: Tensor
    gains: Tensor

    @staticmethod
    def start(general: Gmm) -> "Adapted":
        return Adapted(general, torch.ones_like(general.spectra[..., 0, :]), torch.ones_like(general.weights))

    @property
    def gmm(self) -> Gmm:
        """Eqs. 18 and 20."""
        spectra = self.general.spectra * self.response.unsqueeze(-2) * self.gains.unsqueeze(-1)
        return Gmm(self.general.weights, spectra.clamp_min(FLOOR))

    def step(self, seen: Statistics, fit_filter: bool, fit_gains: bool) -> "Adapted":
        """The M-step of Algorithm 2, for the chosen parameters."""
        spectra, response, gains = self.general.spectra, self.response, self.gains
        for _ in range(MAXIMISATIONS if fit_filter and fit_gains else 1):
            if fit_filter:
                response = filter_step(spectra, gains, seen)
            if fit_gains:
                gains = gain_step(spectra, response, gains, seen)
        return Adapted(self.general, response, gains)
