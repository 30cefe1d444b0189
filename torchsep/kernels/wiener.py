"""The multichannel Wiener filter (Arberet 2012, eqs. 18-22).

At each point x = A s with s_n ~ N(0, v_n), so x has covariance C = A diag(v) A^H. Everything follows from

    filtered_n = a_n^H C^-1 x        precision_n = a_n^H C^-1 a_n

A mixing matrix is (..., channel, source, 1) when real, or (..., channel, source, freq or 1) when complex, with
unit columns. The observation is held as parts (..., part, channel, frame, freq) whose outer products sum to its
covariance. With real mixing the parts are real, and no complex arithmetic is done at all.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.kernels.planes import cholesky, dot, gram, hermitian, power, solve_lower, transform

# Columns closer than this, as a squared sine, count as one direction. It keeps det C above zero.
MIN_SEPARATION = 1e-8
# Diagonal loading of float64 covariances, relative to their trace.
LOADING = 1e-13


class Gradient(NamedTuple):
    """The derivative of the log-likelihood in v_n is gain - loss; both are (..., source, frame, freq)."""

    gain: Tensor
    loss: Tensor
    log_likelihood: Tensor | None  # (..., frame, freq)


class Likelihood(Protocol):
    """An observation under a spatial model, as a function of the source variances."""

    def gradient(self, prior: Tensor, score: bool = False) -> Gradient: ...


class WienerFilter(ABC):
    """One observation and its mixing, ready for any source variances `prior` (..., source, frame, freq)."""

    def posterior(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The complex mean (eq. 20) and the variance (eqs. 19, 22) of each source, for a filter of a spectrum."""
        filtered, precision, _ = self._solve(prior, score=False)
        mean = (filtered * prior.unsqueeze(-4)).unbind(-4)
        variance = self._variance(prior, precision)
        if filtered.is_complex():
            return mean[0].to(prior.dtype.to_complex()), variance
        return torch.complex(mean[0].to(prior.dtype), mean[1].to(prior.dtype)), variance

    def gradient(self, prior: Tensor, score: bool = False) -> Gradient:
        """|filtered|^2 and precision, whose ratio is the multiplicative update; with `score`, log p(x) too."""
        filtered, precision, log_likelihood = self._solve(prior, score)
        if filtered.is_complex():
            planes = (*filtered.real.unbind(-4), *filtered.imag.unbind(-4))
        else:
            planes = filtered.unbind(-4)
        gain = planes[0].square()
        for plane in planes[1:]:
            gain.addcmul_(plane, plane)
        return Gradient(gain.to(prior.dtype), precision.to(prior.dtype), log_likelihood)

    @abstractmethod
    def _solve(self, prior: Tensor, score: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """filtered (..., part, source, frame, freq), precision, and the log-likelihood if asked for."""

    @abstractmethod
    def _variance(self, prior: Tensor, precision: Tensor) -> Tensor:
        """The diagonal of eq. 22."""


class StereoFilter(WienerFilter):
    """The closed form for two channels. With d_mn = det[a_m a_n] and y_n = det[a_n x]:

        det C = sum_{m<n} v_m v_n |d_mn|^2              x^H C^-1 x = sum_n v_n |y_n|^2 / det C
        filtered_n = sum_m v_m conj(d_mn) y_m / det C   variance_n = v_n (det C without source n) / det C

    The sums of non-negative terms keep float32 accurate where eqs. 21 and 22 as printed cancel.
    """

    def __init__(self, parts: Tensor, mixing: Tensor) -> None:
        left, right = mixing.unbind(-3)
        off_diagonal = 1 - torch.eye(left.shape[-2], dtype=left.real.dtype, device=left.device).unsqueeze(-1)
        minors = (left.unsqueeze(-2) * right.unsqueeze(-3) - right.unsqueeze(-2) * left.unsqueeze(-3)) * off_diagonal
        self.minors = hermitian(minors).unsqueeze(-4).contiguous()
        self.separation = power(minors).clamp_min(MIN_SEPARATION) * off_diagonal
        self.cancelled = transform(torch.stack([-right, left], -2).unsqueeze(-4), parts)

    @cached_property
    def cancelled_power(self) -> Tensor:
        return power(self.cancelled).sum(-4)

    def _solve(self, prior: Tensor, score: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        share = transform(self.separation / 2, prior)  # halved, as the sum below counts each pair twice
        det = dot(prior, share)
        torch.div(prior, det.unsqueeze(-3), out=share)
        filtered = transform(self.minors, self.cancelled * share.unsqueeze(-4))
        precision = transform(self.separation, share)
        if not score:
            return filtered, precision, None
        return filtered, precision, det.mul_(math.pi**2).log_().add_(dot(share, self.cancelled_power)).neg_()

    def _variance(self, prior: Tensor, precision: Tensor) -> Tensor:
        count = prior.shape[-3]
        first, second = torch.triu_indices(count, count, 1, device=prior.device)
        terms = prior.index_select(-3, first) * prior.index_select(-3, second)
        terms *= self.separation[..., first, second, :].unsqueeze(-2)
        source = torch.arange(count, device=prior.device).unsqueeze(-1)
        without = ((first != source) & (second != source)).to(prior.dtype).unsqueeze(-1)
        return transform(without, terms).div_(terms.sum(-3, keepdim=True)).mul_(prior)


class GeneralFilter(WienerFilter):
    """Any number of channels, by a Cholesky factor of C. It works in float64, as C can span 140 dB."""

    def __init__(self, parts: Tensor, mixing: Tensor) -> None:
        wide = torch.complex128 if mixing.is_complex() else torch.float64
        self.parts, self.mixing = parts.to(wide).transpose(-4, -3), mixing.to(wide)

    def _solve(self, prior: Tensor, score: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        lower = cholesky(gram(self.mixing, prior), LOADING)
        columns = solve_lower(lower, self.mixing.unsqueeze(-2))
        whitened = solve_lower(lower, self.parts)
        filtered = torch.stack([(columns.conj() * part).sum(-4) for part in whitened.split(1, -3)], -4)
        precision = power(columns).sum(-4).clamp_min_(torch.finfo(prior.dtype).tiny ** 0.5)
        if not score:
            return filtered, precision, None
        log_det = (math.pi * power(lower.diagonal(dim1=-4, dim2=-3))).log().sum(-1)
        return filtered, precision, (-log_det - power(whitened).sum((-4, -3))).to(prior.dtype)

    def _variance(self, prior: Tensor, precision: Tensor) -> Tensor:
        return prior * (1 - prior * precision).clamp_min(0).to(prior.dtype)


def spectrum_filter(spectrum: Tensor, mixing: Tensor) -> WienerFilter:
    """The filter of a mixture STFT (..., channel, frame, freq)."""
    parts = spectrum.unsqueeze(-4) if mixing.is_complex() else torch.stack([spectrum.real, spectrum.imag], -4)
    return _filter(parts, mixing)


def covariance_filter(covariance: Tensor, mixing: Tensor) -> WienerFilter:
    """The filter whose `gradient` scores covariances (..., channel, channel, frame, freq), real if the mixing is."""
    return _filter(covariance_parts(covariance), mixing)


def covariance_parts(covariance: Tensor) -> Tensor:
    """Parts whose outer products sum to these covariances."""
    return cholesky(covariance, 4 * torch.finfo(covariance.dtype).eps).transpose(-4, -3)


def _filter(parts: Tensor, mixing: Tensor) -> WienerFilter:
    if mixing.shape[-2] < mixing.shape[-3]:
        # With fewer sources than channels C is singular: keep what lies in the span of the columns.
        basis, square = (factor.movedim(-3, -1) for factor in torch.linalg.qr(mixing.movedim(-1, -3)))
        parts, mixing = transform(hermitian(basis).unsqueeze(-4), parts), square
    return StereoFilter(parts, mixing) if mixing.shape[-3] == 2 else GeneralFilter(parts, mixing)
