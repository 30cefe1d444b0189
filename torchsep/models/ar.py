"""Codebooks of autoregressive spectra (Rapaport 2011, section 2.5).

They are learned by the generalised Lloyd algorithm under the likelihood-ratio distortion, which is a code's prediction
error over the frame's own least error. So a frame is kept as its autocorrelation over that least error, and a cell's
centroid is the LPC of their mean.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsep.kernels.codebooks import lpc
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral.noisy import MISSING, standardise
from torchsep.models import checks
from torchsep.models.base import fit_context
from torchsep.models.checks import Array
from torchsep.models.gmm import StateModel, kmeans_start
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class AR(StateModel):
    """A GSMM of equally likely all-pole spectra 1 / |A|^2 (eq. 2.15). Its `history` is minus the mean distortion.

    Attributes:
        lsf: (..., state, order), the line spectral frequencies in radians.
    """

    scaled = True
    lsf: Tensor

    @classmethod
    def of(cls, polynomials: Tensor, bins: int) -> Self:
        """The codebook of stable polynomials (..., state, order + 1), on `bins` bins up to half the sample rate."""
        lsf = lpc.to_lsf(polynomials)
        return cls(torch.full_like(lsf[..., 0], 1 / lsf.shape[-2]), lpc.lsf_spectrum(lsf, bins), lsf)

    @classmethod
    def fit(
        cls,
        power: Array,
        states: int = 16,
        order: int = 16,
        *,
        noise: Array = 0.0,
        iterations: int = 30,
        init: "AR | None" = None,
        seed: int = 0,
    ) -> Self:
        """Lloyd's algorithm on power (..., frame, freq) from 0 Hz to half the rate, from K-means or from `init`.

        Under `noise`, each iteration works on the source's expected power given the last one's codebook.
        """
        checks.check_counts(states=states, order=order, iterations=iterations)
        with fit_context(seed) as run:
            power, noise = checks.as_power(power, noise)
            standard, bins, history = standardise(power, noise), power.shape[-1], []
            if init is None:
                polynomials = first_polynomials(standard.filled(), states, order, run)
            else:
                checks.check_size("init", checks.check_init(init, AR).spectra.shape[-1], bins, "bins")
                polynomials = lpc.from_lsf(init.lsf.to(power.device, torch.float64))
            features = frame_lags(standard.filled(), polynomials.shape[-1] - 1)
            (observed, error), noisy = standard.data, bool(noise.any())
            for _ in range(iterations):
                if noisy:
                    variances = cls.of(polynomials, bins).variances(observed, error.where(error < MISSING, torch.inf))
                    share = variances / (variances + error)
                    features = frame_lags(share * (share * observed + error) + FLOOR, polynomials.shape[-1] - 1)
                counts, lags, distortion = cell_sums(features, lpc.prediction_errors(features, polynomials))
                polynomials = centroids(counts, lags, polynomials)
                history.append(-distortion)
            model = replace(cls.of(polynomials, bins), history=torch.stack(history, -1)).like(power)
            _, gains, expected = model._expect(power, noise)
            return replace(model, responsibilities=expected.responsibilities.mT, gains=gains.mT)

    @property
    def polynomials(self) -> Tensor:
        """(..., state, order + 1), the coefficients 1, -a_1, ... of A(z)."""
        return lpc.from_lsf(self.lsf)


def frame_lags(power: Tensor, order: int) -> Tensor:
    """Each frame's autocorrelation (..., frame, order + 1) over its least prediction error, in float64."""
    lags = lpc.autocorrelation(power, order)
    return lags / lpc.levinson(lags)[1].unsqueeze(-1)


def frame_spectra(power: Tensor, order: int) -> Tensor:
    """Each frame's power (..., frame, freq) over its least prediction error."""
    return power / lpc.levinson(lpc.autocorrelation(power, order))[1].unsqueeze(-1).to(power)


def check_order(order: int) -> None:
    if order % 2:
        raise ConfigError(f"order must be even, for line spectral pairs; use {order + 1}")


def first_polynomials(power: Tensor, states: int, order: int, fitting: Fitting) -> Tensor:
    check_order(order)
    if power.shape[-1] <= order + 1:
        raise ConfigError(f"order {order} is too high for the window; raise stft.length_ms")
    return lpc.levinson(lpc.autocorrelation(kmeans_start(power, states, True, fitting)[0].spectra, order))[0]


def cell_sums(features: Tensor, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count and the sum of the frames that are nearest to each code, and their mean distortion (...).

    Frames (..., frame, width) are over their own least error, and have these `errors` (..., frame, code).
    """
    least, nearest = errors.min(-1, keepdim=True)
    members = torch.zeros_like(errors).scatter_(-1, nearest, 1)
    return members.sum(-2), members.mT @ features, least.mean((-2, -1)) - 1


def centroids(counts: Tensor, lags: Tensor, polynomials: Tensor) -> Tensor:
    """New polynomials from such sums. An empty cell keeps its own."""
    return torch.where(counts.unsqueeze(-1) > 0, lpc.levinson(lags)[0], polynomials)
