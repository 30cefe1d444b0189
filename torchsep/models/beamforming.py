"""The beamformers of `torchsep.functional`, with their arguments checked."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.spatial import beamforming
from torchsep.models import checks
from torchsep.runtime.errors import ConfigError, InputError

Reference = int | Literal["best"]
LOADING = 1e-7


def spatial_covariance(spectrum: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean over frames of mask * x x^H, (..., freq, channel, channel), for a `mask` (..., frame, freq)."""
    spectrum = checks.as_multichannel(spectrum, values=False)
    if mask is not None:
        mask = checks.as_real(mask, "mask", "frame, freq", spectrum)
        checks.check_size("mask", mask.shape[-2], spectrum.shape[-2], "frames")
        checks.check_size("mask", mask.shape[-1], spectrum.shape[-1], "bins")
        checks.common_shape(mask=mask.shape[:-2], spectrum=spectrum.shape[:-3])
    return beamforming.covariance(spectrum, mask)


def mvdr(
    spectrum: Tensor, target: Tensor, noise: Tensor, reference: Reference = 0, *, loading: float = LOADING
) -> Tensor:
    """The target (..., frame, freq) by the minimum variance distortionless response of Souden et al. (2010).

    `target` and `noise` are covariances (..., freq, channel, channel), as `spatial_covariance` gives them. The result
    is the target as the `reference` channel hears it; "best" picks the one that leaves the least noise. `loading`
    times its trace is added to the diagonal of the matrix that is inverted.
    """
    return _beamform(beamforming.mvdr, spectrum, target, noise, reference, loading)


def gev(
    spectrum: Tensor, target: Tensor, noise: Tensor, reference: Reference = 0, *, loading: float = LOADING
) -> Tensor:
    """The same by the filter of the highest signal-to-noise ratio, scaled to leave the target's main path unchanged."""
    return _beamform(beamforming.gev, spectrum, target, noise, reference, loading)


def mwf(
    spectrum: Tensor,
    target: Tensor,
    noise: Tensor,
    reference: Reference = 0,
    *,
    noise_weight: float = 1.0,
    loading: float = LOADING,
) -> Tensor:
    """The same by the multichannel Wiener filter. A greater `noise_weight` takes out more noise, and more target."""
    if not 0 <= noise_weight < math.inf:
        raise ConfigError(f"noise_weight must be a number from 0 on, not {noise_weight!r}")
    return _beamform(partial(beamforming.mwf, weight=noise_weight), spectrum, target, noise, reference, loading)


def _beamform(
    design: Callable[[Tensor, Tensor, float], Tensor],
    spectrum: Tensor,
    target: Tensor,
    noise: Tensor,
    reference: Reference,
    loading: float,
) -> Tensor:
    spectrum = checks.as_multichannel(spectrum, values=False)
    channels = spectrum.shape[-3]
    if reference != "best" and not (isinstance(reference, int) and 0 <= reference < channels):
        raise ConfigError(f'reference must be a channel from 0 to {channels - 1}, or "best", not {reference!r}')
    if not 0 <= loading < math.inf:
        raise ConfigError(f"loading must be a number from 0 on, not {loading!r}")
    target, noise = _covariances(target, "target", spectrum), _covariances(noise, "noise", spectrum)
    checks.common_shape(spectrum=spectrum.shape[:-3], target=target.shape[:-3], noise=noise.shape[:-3])
    filters = design(target, noise, loading)
    if reference == "best":
        best = beamforming.output_ratios(filters, target, noise).argmax(-1)
        weights = filters.take_along_dim(best[..., None, None, None], -1).squeeze(-1)
    else:
        weights = filters[..., reference]
    return beamforming.apply(weights.to(spectrum.dtype), spectrum)


def _covariances(matrices: Tensor, name: str, spectrum: Tensor) -> Tensor:
    """In float64, since those of close microphones are too near to singular for float32."""
    matrices, (channels, _, bins) = checks.as_tensor(matrices, name, "freq, channel, channel"), spectrum.shape[-3:]
    if matrices.shape[-3:] != (bins, channels, channels):
        raise InputError(
            f"{name} must end in (freq, channel, channel), which is {(bins, channels, channels)} for this spectrum, "
            f"not {tuple(matrices.shape)}; make it with spatial_covariance"
        )
    return matrices.to(spectrum.device, torch.complex128)
