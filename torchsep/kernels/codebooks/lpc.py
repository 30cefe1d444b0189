"""Linear prediction and line spectral frequencies (Rapaport 2011, section 2.5).

A polynomial is (..., order + 1): the coefficients 1, -a_1, ..., -a_P of A(z), for the a of eq. 2.14.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def autocorrelation(power: Tensor, order: int) -> Tensor:
    """Lags 0 to `order` of one-sided power spectra (..., freq), in float64: speech makes the recursion ill-posed."""
    return torch.fft.irfft(power.double())[..., : order + 1]


def levinson(lags: Tensor) -> tuple[Tensor, Tensor]:
    """The polynomial that predicts best given an autocorrelation (..., order + 1), and its error variance (...)."""
    polynomial, error = torch.ones_like(lags[..., :1]), lags[..., :1]
    for order in range(1, lags.shape[-1]):
        reflection = -(polynomial * lags[..., 1 : order + 1].flip(-1)).sum(-1, keepdim=True) / error
        polynomial = pad(polynomial, (0, 1))
        polynomial = polynomial + reflection * polynomial.flip(-1)
        error = error * (1 - reflection.square())
    return polynomial, error.squeeze(-1)


def lattice(power: Tensor, order: int) -> Tensor:
    """The polynomial of `levinson`, from one-sided spectra (..., freq). It needs no float64.

    The recursion keeps A on the bins. Each reflection is then a ratio of sums that are the size of the error which is
    left, where sums of lags are the size of the signal, and cancel.
    """
    angles = torch.linspace(0, math.pi, power.shape[-1], dtype=power.dtype, device=power.device)
    delay, power = torch.polar(torch.ones_like(angles), -angles), power * _both_sides(power)
    forward, backward, polynomial = torch.ones_like(delay), delay, torch.ones_like(power[..., :1])
    for _ in range(order):
        weighted = power * forward.conj()
        reflection = -(weighted * backward).real.sum(-1, keepdim=True) / (weighted * forward).real.sum(-1, keepdim=True)
        forward, backward = forward + reflection * backward, (backward + reflection * forward) * delay
        polynomial = pad(polynomial, (0, 1))
        polynomial = polynomial + reflection * polynomial.flip(-1)
    return polynomial


def inverse_spectra(polynomials: Tensor, bins: int) -> Tensor:
    """|A|^2 (..., freq) on `bins` bins up to half the rate."""
    return torch.fft.rfft(polynomials, 2 * (bins - 1)).abs().square()


def spectral_errors(power: Tensor, polynomials: Tensor) -> Tensor:
    """`prediction_errors` from the frames' spectra (..., frame, freq). No term is negative, so it needs no float64."""
    return power @ (inverse_spectra(polynomials, power.shape[-1]) * _both_sides(power)).mT


def _both_sides(power: Tensor) -> Tensor:
    """Weights (freq,) that turn a sum over a one-sided spectrum into the mean over both sides."""
    return pad(power.new_ones(power.shape[-1] - 2), (1, 1), value=0.5) / (power.shape[-1] - 1)


def prediction_errors(lags: Tensor, polynomials: Tensor) -> Tensor:
    """The error variance (..., frame, code) of each polynomial (..., code, order + 1) on each autocorrelation."""
    size = polynomials.shape[-1]
    autocorrelation = (pad(polynomials, (0, size - 1)).unfold(-1, size, 1) * polynomials.unsqueeze(-2)).sum(-1)
    return lags @ torch.cat([autocorrelation[..., :1], 2 * autocorrelation[..., 1:]], -1).mT


def to_lsf(polynomial: Tensor) -> Tensor:
    """The rising line spectral frequencies (..., order), in radians, of a stable polynomial of even order."""
    padded, angles = pad(polynomial.double(), (0, 1)), []
    size = padded.shape[-1] - 1
    shift = torch.eye(size - 1, size, dtype=padded.dtype, device=padded.device).expand(*padded.shape[:-1], -1, -1)
    for sign in (1, -1):
        companion = torch.cat([-(padded + sign * padded.flip(-1))[..., None, 1:], shift], -2)
        angles.append(torch.linalg.eigvals(companion).angle().abs())
    # After the root at 0 come conjugate pairs, and last the root at pi.
    return torch.cat(angles, -1).sort(-1).values[..., 1:-1:2].to(polynomial.dtype)


def from_lsf(lsf: Tensor) -> Tensor:
    """The inverse of `to_lsf`."""
    halves = [pad(torch.ones_like(lsf[..., :1]), (0, 1), value=sign) for sign in (1, -1)]
    for index, root in enumerate(lsf.split(1, -1)):
        half = halves[index % 2]
        halves[index % 2] = pad(half, (0, 2)) - 2 * root.cos() * pad(half, (1, 1)) + pad(half, (2, 0))
    return (halves[0] + halves[1])[..., :-1] / 2


def lsf_spectrum(lsf: Tensor, bins: int) -> Tensor:
    """1 / |A|^2 of eq. 2.15 on `bins` bins up to half the rate, for line spectral frequencies (..., order)."""
    angle = torch.linspace(0, math.pi, bins, dtype=lsf.dtype, device=lsf.device)
    halves = [(angle / 2).cos(), (angle / 2).sin()]
    for index, root in enumerate(lsf.unsqueeze(-1).unbind(-2)):
        # 2 (cos root - cos angle), without the cancellation.
        halves[index % 2] = halves[index % 2] * 4 * ((angle + root) / 2).sin() * ((angle - root) / 2).sin()
    return (halves[0].square() + halves[1].square()).reciprocal()
