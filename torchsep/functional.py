"""Differentiable transforms, filters and EM steps on plain tensors, at any level and with finite gradients in silence.

`spectrum` is a complex STFT (..., channel, frame, freq), `power` is (..., frame, freq), `variances` are (..., source,
frame, freq), and `mixing` is real gains (..., channel, source) or complex responses (..., channel, source, freq).
Leading axes broadcast. Shapes are checked but values are not, so no call makes a GPU wait.
"""

from typing import NamedTuple, get_args

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.planes import power as squared
from torchsep.kernels.signal.stft import Stft, Window
from torchsep.kernels.spatial import packed
from torchsep.kernels.spectral import gsmm, nmf
from torchsep.kernels.spectral.noisy import Standardised, standardise
from torchsep.models import checks
from torchsep.models.beamforming import gev, mvdr, mwf, spatial_covariance
from torchsep.models.gmm import GMM
from torchsep.models.lgm import estimate_lgm
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.full_rank import FullRank, as_packed
from torchsep.models.spatial.rank_one import RankOne, as_columns
from torchsep.runtime.errors import ConfigError, InputError, unknown_name

__all__ = [
    "GmmUpdate",
    "NmfUpdate",
    "gev",
    "gmm_step",
    "gsmm_step",
    "istft",
    "lgm",
    "mnmf_step",
    "mvdr",
    "mwf",
    "nmf_step",
    "spatial_covariance",
    "stft",
    "wiener_filter",
]


class GmmUpdate(NamedTuple):
    """The new parameters, and the responsibilities (..., frame, state) and mean log-likelihood under the old ones."""

    weights: Tensor
    spectra: Tensor
    gains: Tensor
    responsibilities: Tensor
    log_likelihood: Tensor


class NmfUpdate(NamedTuple):
    """The new factors, and the mean log-likelihood under the old ones."""

    activations: Tensor
    bases: Tensor
    log_likelihood: Tensor


def stft(signal: Tensor, length: int = 2048, hop: int | None = None, window: Window = "sine") -> Tensor:
    """(..., sample) to complex (..., frame, freq), under a "sine", "hann" or "hamming" window of unit energy.

    The hop is half the length by default. Both ends are padded, so `istft` gives back every sample.
    """
    return _transform(length, hop, window).analyse(checks.as_real(signal, "signal", "sample"))


def istft(
    spectrum: Tensor, samples: int, length: int | None = None, hop: int | None = None, window: Window = "sine"
) -> Tensor:
    """The signal (..., samples) whose `stft` is closest to (..., frame, freq). The length is even by default."""
    spectrum = checks.as_tensor(spectrum, "spectrum", "frame, freq")
    transform = _transform(2 * (spectrum.shape[-1] - 1) if length is None else length, hop, window)
    checks.check_counts(samples=samples)
    checks.check_size(f"a window of {transform.length}", transform.bins, spectrum.shape[-1], "bins")
    if transform.frames(samples) > spectrum.shape[-2]:
        raise InputError(
            f"{spectrum.shape[-2]} frames do not hold {samples} samples; give the hop that `stft` was given"
        )
    return transform.synthesise(spectrum + 0j, samples)


def wiener_filter(
    spectrum: Tensor,
    variances: Tensor,
    mixing: Tensor | None = None,
    *,
    covariances: Tensor | None = None,
    noise: Tensor | float | None = None,
) -> Tensor:
    """The images v_n R_n (sum of v R)^-1 x, (..., source, channel, frame, freq), which sum to the mixture.

    R_n is a_n a_n^H for a `mixing` A, or is given as `covariances` (..., source, freq, channel, channel). With neither,
    every channel gets the mask v_n / sum of v. `noise` is the variance, in each channel, of sound that no image keeps.
    """
    spectrum = checks.as_spectrum(spectrum, values=False)
    spatial, variances, spectrum = _located(spectrum, variances, mixing, covariances)
    return spatial.filter(spectrum, variances, noise)


def lgm(
    spectrum: Tensor,
    mixing: Tensor,
    neighbourhood: tuple[int, int] | None = None,
    iterations: int = 30,
    *,
    noise: Tensor | float | None = None,
) -> Tensor:
    """The variances that `models.LGM.fit` finds, ready for `wiener_filter` with the same mixing."""
    variances = estimate_lgm(_batched(spectrum, mixing), mixing, None, neighbourhood, noise, iterations).variances()
    lengths = _lengths(as_columns(mixing)).to(variances)
    return variances / torch.where(lengths > 0, lengths, 1)


def gmm_step(power: Tensor, weights: Tensor, spectra: Tensor, *, noise: Tensor | float = 0.0) -> GmmUpdate:
    """A step of Algorithm 1 (Arberet 2012) without gains, on weights (..., state) and spectra (..., state, freq)."""
    return _state_step(power, weights, spectra, None, noise)


def gsmm_step(
    power: Tensor, weights: Tensor, spectra: Tensor, gains: Tensor, *, noise: Tensor | float = 0.0
) -> GmmUpdate:
    """The same with gains (..., frame, state)."""
    return _state_step(power, weights, spectra, gains, noise)


def nmf_step(power: Tensor, activations: Tensor, bases: Tensor, *, noise: Tensor | float = 0.0) -> NmfUpdate:
    """One iteration of Arberet 2012's Algorithm 2, on activations (..., frame, rank) and bases (..., rank, freq)."""
    power, noise = checks.as_power(power, noise, values=False)
    activations, bases = _factors(activations, bases, power, "")
    standard = _standardised(power, noise, activations.shape[:-2])
    *factors, score = nmf.noisy_step(standard.data, *_at_level(activations, bases, standard.level))
    return NmfUpdate(factors[0] * standard.level, factors[1], standard.per_point(score.unsqueeze(-1)).squeeze(-1))


def mnmf_step(
    spectrum: Tensor, activations: Tensor, bases: Tensor, mixing: Tensor, *, noise: Tensor | float | None = None
) -> NmfUpdate:
    """One update of `models.MNMF`, on the images' activations (..., source, frame, rank) and bases."""
    spectrum = _batched(spectrum, mixing)
    activations, bases = _factors(activations, bases, spectrum, "source, ")
    spectrum, noise, level = checks.unit_spectrum(spectrum.expand(*activations.shape[:-3], -1, -1, -1), noise)
    spatial = RankOne.of(mixing).suiting(spectrum, bases.shape[-3])
    blocks = [(slice(None), spatial.likelihood(spectrum, noise), None)]
    activations, bases, score = nmf.multichannel_step(blocks, *_at_level(activations, bases, level))
    score = score / (spectrum.shape[-2] * spectrum.shape[-1]) - spatial.dimensions(noise) * level[..., 0, 0, 0].log()
    return NmfUpdate(activations * level, bases, score)


def _transform(length: int, hop: int | None, window: Window) -> Stft:
    checks.check_counts(length=length, hop=max(1, length // 2) if hop is None else hop)
    if window not in get_args(Window):
        raise unknown_name("window", window, get_args(Window))
    if (hop := hop or max(1, length // 2)) > (most := length - (window == "hann")):
        raise ConfigError(f"a hop of {hop} leaves samples out; with this window it is at most {most}")
    return Stft(length, hop, window)


def _located(
    spectrum: Tensor, variances: Tensor, mixing: Tensor | None, covariances: Tensor | None
) -> tuple[Spatial, Tensor, Tensor]:
    """A spatial model at unit scale, the variances with its scale, and the spectrum with all batch axes."""
    if mixing is not None and covariances is not None:
        raise ConfigError("give the mixing or the covariances, not both")
    variances, spectrum = checks.as_variances(variances, spectrum)
    spatial: Spatial
    if mixing is not None:
        spatial, scale = RankOne.of(mixing), _lengths(as_columns(mixing))
    elif covariances is not None:
        spatial, scale = FullRank.of(covariances), packed.trace(as_packed(covariances)).mT
    else:
        return Unlocated(), variances, spectrum
    batch = checks.common_shape(mixing=scale.shape[:-3], spectrum=spectrum.shape[:-3])
    spectrum = spectrum.expand(*batch, -1, -1, -1)
    spatial.suiting(spectrum, variances.shape[-3])
    return spatial, variances * scale.to(variances), spectrum


def _batched(spectrum: Tensor, mixing: Tensor) -> Tensor:
    """The spectrum, with the mixing's batch axes too."""
    spectrum = checks.as_multichannel(spectrum, values=False)
    batch = checks.common_shape(mixing=as_columns(mixing).shape[:-3], spectrum=spectrum.shape[:-3])
    return spectrum.expand(*batch, -1, -1, -1)


def _lengths(columns: Tensor) -> Tensor:
    """Squared, as (..., source, 1, freq or 1)."""
    return squared(columns).sum(-3).unsqueeze(-2)


def _standardised(power: Tensor, noise: Tensor, batch: torch.Size) -> Standardised:
    return standardise(power.expand(*batch, -1, -1), noise)


def _factors(activations: Tensor, bases: Tensor, data: Tensor, source: str) -> tuple[Tensor, Tensor]:
    """Checked against the data, and with all batch axes."""
    activations = checks.as_real(activations, "activations", f"{source}frame, rank", data)
    bases = checks.as_real(bases, "bases", f"{source}rank, freq", data)
    checks.check_size("activations", activations.shape[-2], data.shape[-2], "frames")
    checks.check_size("bases", bases.shape[-1], data.shape[-1], "bins")
    if activations.shape[-1] != bases.shape[-2]:
        raise InputError(f"activations have rank {activations.shape[-1]} and bases {bases.shape[-2]}; they must match")
    leading = torch.Size([*data.shape[:-3], 1]) if source else data.shape[:-2]
    batch = checks.common_shape(activations=activations.shape[:-2], bases=bases.shape[:-2], data=leading)
    return activations.expand(*batch, -1, -1), bases.expand(*batch, -1, -1)


def _at_level(activations: Tensor, bases: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Factors for data that was divided by `level`, clear of zero."""
    scale = bases.detach().mean(-1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1)
    return (activations * (scale.mT / level)).clamp_min(nmf.MIN_FACTOR), (bases / scale).clamp_min(nmf.MIN_FACTOR)


def _state_step(
    power: Tensor, weights: Tensor, spectra: Tensor, gains: Tensor | None, noise: Tensor | float
) -> GmmUpdate:
    (power, noise), scaled = checks.as_power(power, noise, values=False), gains is not None
    weights, spectra = (
        checks.as_real(weights, "weights", "state", power),
        checks.as_real(spectra, "spectra", "state, freq", power),
    )
    shape = torch.Size([power.shape[-2], spectra.shape[-2]])
    gains = power.new_ones(shape) if gains is None else checks.as_real(gains, "gains", "frame, state", power)
    checks.check_size("spectra", spectra.shape[-1], power.shape[-1], "bins")
    if weights.shape[-1] != shape[1] or gains.shape[-2:] != shape:
        raise InputError(f"for {shape[1]} spectra, weights must end in ({shape[1]},) and any gains in {tuple(shape)}")
    batch = checks.common_shape(
        power=power.shape[:-2], weights=weights.shape[:-1], spectra=spectra.shape[:-2], gains=gains.shape[:-2]
    )
    standard = _standardised(power, noise, batch)
    # The kernels' floors assume spectra near the data's level, so a GSMM's gains take up the difference.
    scale = spectra.detach().mean((-2, -1), keepdim=True) if scaled else standard.level
    scale = torch.where(scale > 0, scale, 1)
    model = GMM(weights.clamp_min(gsmm.MIN_RESPONSIBILITY), (spectra / scale).expand(*batch, -1, -1).clamp_min(FLOOR))
    scaled_gains = (gains.mT * (scale / standard.level)).clamp_min(gsmm.MIN_GAIN)
    expected, weights, spectra = gsmm.gsmm_iteration(standard.data, model.weights, model.spectra, scaled_gains, scaled)
    return GmmUpdate(
        weights,
        spectra * scale,
        expected.gains.mT * (standard.level / scale),
        expected.responsibilities.mT,
        standard.per_point(expected.log_likelihood.sum(-1, keepdim=True)).squeeze(-1),
    )
