"""What two systems of Rapaport 2011's survey learn from mixtures, and not from one source."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchsep.kernels.signal.stft import Stft
from torchsep.models.parts import Part
from torchsep.runtime.options import MOST_VALUE, Options, option


@dataclass(frozen=True, eq=False)
class MaskedStates(Options, Part):
    """A GMM of the mixture, with a mask for each stem in each state (eq. 2.13)."""

    kind = "gmm-discriminant"
    method = "gmm-discriminant"

    stft: Stft
    weights: Tensor  # (state,)
    spectra: Tensor  # (state, freq)
    masks: Tensor  # (stem, state, freq)
    floor: float = option(0.0, low=0, high=1)
    temperature: float = option(1.0, low=1, high=MOST_VALUE)

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor], sample_rate: int) -> Self:
        part = super().restored(settings, tensors, sample_rate)
        if not part.masks.shape[1:] == part.spectra.shape == (*part.weights.shape, part.stft.bins):
            raise ValueError("its masks do not fit its states")
        return part


@dataclass(frozen=True, eq=False)
class Regression(Options, Part):
    """Sparse bases of all stems on mel bands, and the linear map from their activations to each stem's magnitudes."""

    kind = "nmf-regression"
    method = "nmf-regression"

    stft: Stft
    bases: Tensor  # (rank, 1, band)
    weights: Tensor  # (stem, regressor, band)
    sparsity: float = option(0.0, low=0, high=MOST_VALUE)
    reach: int = option(0, low=0, high=16)

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor], sample_rate: int) -> Self:
        part = super().restored(settings, tensors, sample_rate)
        rank, lags, bands = part.bases.shape
        if lags != 1 or part.weights.shape[1:] != (rank * (2 * part.reach + 1), bands):
            raise ValueError("its weights do not fit its bases")
        return part
