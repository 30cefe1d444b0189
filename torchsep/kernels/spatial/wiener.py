"""The multichannel Wiener filter (Arberet 2012, eqs. 18-22).

At each point x = A s with s_n ~ N(0, v_n), so x has covariance C = A diag(v) A^H. Everything follows from

    filtered_n = a_n^H C^-1 x        precision_n = a_n^H C^-1 a_n

A mixing matrix is (..., channel, source, 1) when real, or (..., channel, source, freq or 1) when complex, with
unit columns. The observation is held as parts (..., part, channel, frame, freq) whose outer products sum to its
covariance. With real mixing the parts are real, and no complex arithmetic is done at all.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.kernels.fused import fusable
from torchsep.kernels.parallel import lazy
from torchsep.kernels.planes import cholesky, dot, gram, hermitian, power, reuse, solve_lower, summed_power, transform

# Columns closer than this, as a squared sine, count as one direction. It keeps det C above zero.
MIN_SEPARATION = 1e-8
# Diagonal loading of float64 covariances, relative to their trace.
LOADING = 1e-13


class Gradient(NamedTuple):
    """The slope of the log-likelihood in v_n is numerator - denominator, and a multiplicative update is their ratio."""

    numerator: Tensor  # (..., source, frame, freq)
    denominator: Tensor  # the same shape
    log_likelihood: Tensor | None  # (..., frame, freq)


class Likelihood(Protocol):
    """An observation under a spatial model, as a function of the source variances."""

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        """With `score`, log p(x) too. Every result is multiplied by `weights` (..., frame, freq)."""


class RankOneFilter(Likelihood, Protocol):
    """One observation and its mixing, ready for any source variances `prior` (..., source, frame, freq)."""

    def mean(self, prior: Tensor) -> Tensor:
        """Each source's complex posterior mean (eq. 20), for a filter of a spectrum."""

    def variance(self, prior: Tensor) -> Tensor:
        """Each source's posterior variance (eqs. 19 and 22)."""


def weighted(slope: Gradient, weights: Tensor | None) -> Gradient:
    """The gradient of a log-likelihood whose points have `weights` (..., frame, freq). It overwrites `slope`."""
    if weights is not None:
        slope.numerator.mul_(weights.unsqueeze(-3))
        slope.denominator.mul_(weights.unsqueeze(-3))
        if slope.log_likelihood is not None:
            slope.log_likelihood.mul_(weights)
    return slope


class WithNoise:
    """A likelihood whose last sources are noise of known variances (..., source, frame, freq)."""

    def __init__(self, likelihood: Likelihood, noise: Tensor) -> None:
        self.likelihood, self.noise = likelihood, noise

    def extended(self, prior: Tensor) -> Tensor:
        return torch.cat([prior, self.noise.expand(*prior.shape[:-3], -1, -1, -1)], -3)

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        numerator, denominator, log_likelihood = self.likelihood.gradient(self.extended(prior), score, weights)
        numerator, denominator = (part[..., : prior.shape[-3], :, :].clone() for part in (numerator, denominator))
        return Gradient(numerator, denominator, log_likelihood)


def stereo_gradient(
    separation: Tensor, cancelled: Tensor, prior: Tensor, score: bool, weights: Tensor | None
) -> Gradient:
    """The gradient for two channels, where source n has the spatial covariance R_n and the observation O.

    `separation` is tr(R_m adj R_n) as (..., source, source, freq or 1), and `cancelled` is tr(O adj R_n). The adjugate
    is linear in two dimensions, so all is real and no matrix is formed at any point:

        denominator_n = sum_m v_m separation_mn / det C
        numerator_n = denominator_n tr(C^-1 O) - cancelled_n / det C

    Where the numerator is under the rounding error of its terms, it may be a little below zero.
    """
    denominator = transform(separation, prior)
    det = dot(prior, denominator).mul_(0.5)  # the sum counts each pair twice
    quadratic = dot(prior, cancelled).div_(det)
    scale = (det.reciprocal() if weights is None else weights / det).unsqueeze(-3)
    numerator = torch.addcmul(cancelled, denominator, quadratic.unsqueeze(-3), value=-1).mul_(scale.neg())
    log_likelihood = None
    if score:
        log_likelihood = torch.mul(det, math.pi**2, out=reuse(det)).log_().add_(quadratic).neg_()
        log_likelihood = log_likelihood if weights is None else log_likelihood.mul_(weights)
    return Gradient(numerator, torch.mul(denominator, scale, out=reuse(denominator)), log_likelihood)


class StereoFilter:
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

    @lazy
    def cancelled_power(self) -> Tensor:
        return summed_power(self.cancelled.unbind(-4))

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        return stereo_gradient(self.separation, self.cancelled_power, prior, score, weights)

    def mean(self, prior: Tensor) -> Tensor:
        share = transform(self.separation / 2, prior)  # halved, as the sum below counts each pair twice
        share = torch.div(prior, dot(prior, share).unsqueeze(-3), out=reuse(share))
        return _as_mean(transform(self.minors, self.cancelled * share.unsqueeze(-4)), prior)

    def variance(self, prior: Tensor) -> Tensor:
        count = prior.shape[-3]
        first, second = torch.triu_indices(count, count, 1, device=prior.device)
        terms = prior.index_select(-3, first) * prior.index_select(-3, second)
        terms *= self.separation[..., first, second, :].unsqueeze(-2)
        source = torch.arange(count, device=prior.device).unsqueeze(-1)
        without = ((first != source) & (second != source)).to(prior.dtype).unsqueeze(-1)
        return transform(without, terms).div_(terms.sum(-3, keepdim=True)).mul_(prior)


class GeneralFilter:
    """Any number of channels, by a Cholesky factor of C. It works in float64, as C can span 140 dB."""

    def __init__(self, parts: Tensor, mixing: Tensor) -> None:
        wide = torch.complex128 if mixing.is_complex() else torch.float64
        self.parts, self.mixing = parts.to(wide).transpose(-4, -3), mixing.to(wide)

    def gradient(self, prior: Tensor, score: bool = False, weights: Tensor | None = None) -> Gradient:
        lower, columns = self._whiten(prior)
        whitened, log_likelihood = solve_lower(lower, self.parts), None
        if score:
            log_det = (math.pi * power(lower.diagonal(dim1=-4, dim2=-3))).log().sum(-1)
            log_likelihood = (-log_det - power(whitened).sum((-4, -3))).to(prior.dtype)
        numerator = summed_power(self._filtered(columns, whitened).unbind(-4))
        denominator = power(columns).sum(-4).clamp_min_(torch.finfo(prior.dtype).tiny ** 0.5)
        return weighted(Gradient(numerator.to(prior.dtype), denominator.to(prior.dtype), log_likelihood), weights)

    def mean(self, prior: Tensor) -> Tensor:
        lower, columns = self._whiten(prior)
        return _as_mean(self._filtered(columns, solve_lower(lower, self.parts)), prior)

    def variance(self, prior: Tensor) -> Tensor:
        return prior * (1 - prior * power(self._whiten(prior)[1]).sum(-4)).clamp_min(0).to(prior.dtype)

    def _whiten(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The factor L of C, and L^-1 A."""
        lower = cholesky(gram(self.mixing, prior), LOADING)
        return lower, solve_lower(lower, self.mixing.unsqueeze(-2))

    @staticmethod
    def _filtered(columns: Tensor, whitened: Tensor) -> Tensor:
        return torch.stack([(columns.conj() * part).sum(-4) for part in whitened.split(1, -3)], -4)


def _as_mean(filtered: Tensor, prior: Tensor) -> Tensor:
    """From (..., part, source, frame, freq), which it overwrites: one complex part, or a real and an imaginary."""
    parts = filtered.mul_(prior.unsqueeze(-4)).unbind(-4)
    if filtered.is_complex():
        return parts[0].to(prior.dtype.to_complex())
    return torch.complex(parts[0].to(prior.dtype), parts[1].to(prior.dtype))


def spectrum_filter(spectrum: Tensor, mixing: Tensor) -> RankOneFilter:
    """The filter of a mixture STFT (..., channel, frame, freq)."""
    parts = spectrum.unsqueeze(-4) if mixing.is_complex() else torch.stack([spectrum.real, spectrum.imag], -4)
    return _filter(parts, mixing)


@fusable
def rank_one_images(spectrum: Tensor, mixing: Tensor, prior: Tensor) -> Tensor:
    """The posterior means of the images, (..., source, channel, frame, freq)."""
    means = spectrum_filter(spectrum, mixing).mean(prior)
    return images_of(mixing, spectrum, means, prior / prior.sum(-3, keepdim=True))


def images_of(mixing: Tensor, spectrum: Tensor, sources: Tensor, shares: Tensor) -> Tensor:
    """The images of sources (..., source, frame, freq), with their `shares` of what they leave unexplained."""
    unexplained = (spectrum - transform(mixing, sources)).unsqueeze(-4)
    images = mixing.transpose(-3, -2).unsqueeze(-2).to(sources.dtype) * sources.unsqueeze(-3)
    return images.addcmul_(shares.unsqueeze(-3).to(sources.dtype), unexplained)


def covariance_filter(covariance: Tensor, mixing: Tensor) -> RankOneFilter:
    """The filter whose `gradient` scores covariances (..., channel, channel, frame, freq), real if the mixing is."""
    return _filter(covariance_parts(covariance), mixing)


def covariance_parts(covariance: Tensor) -> Tensor:
    """Parts whose outer products sum to these covariances."""
    return cholesky(covariance, 4 * torch.finfo(covariance.dtype).eps).transpose(-4, -3)


def _filter(parts: Tensor, mixing: Tensor) -> RankOneFilter:
    if mixing.shape[-2] < mixing.shape[-3]:
        # With fewer sources than channels C is singular: keep what lies in the span of the columns.
        basis, square = (factor.movedim(-3, -1) for factor in torch.linalg.qr(mixing.movedim(-1, -3)))
        parts, mixing = transform(hermitian(basis).unsqueeze(-4), parts), square
    return StereoFilter(parts, mixing) if mixing.shape[-3] == 2 else GeneralFilter(parts, mixing)
