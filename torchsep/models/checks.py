"""Checking what users hand to a model or a function. Looking at `values` makes a GPU wait, so layers do not."""

import numbers
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep.io.arrays import as_numbers
from torchsep.kernels.planes import power as squared
from torchsep.runtime.errors import ConfigError, InputError

Array = ArrayLike | Tensor
Kind = TypeVar("Kind")


def as_tensor(values: Any, what: str, axes: str, like: Tensor | None = None) -> Tensor:
    """A tensor with at least these axes, such as "frame, freq", on the device and in the precision of `like`."""
    tensor = as_numbers(values, what, detach=False, finite=False)
    if tensor.ndim <= axes.count(",") - (not axes) or not tensor.numel():
        raise InputError(f"{what} must be shaped (..., {axes}), not {tuple(tensor.shape)}")
    if like is None:
        return tensor
    return tensor.to(like.device, like.real.dtype.to_complex() if tensor.is_complex() else like.real.dtype)


def as_real(values: Any, what: str, axes: str, like: Tensor | None = None) -> Tensor:
    if (tensor := as_tensor(values, what, axes, like)).is_complex():
        raise InputError(f"{what} must be real, not complex; for the power of an STFT, pass its abs() ** 2")
    return tensor


def as_power(power: Any, noise: Any, values: bool = True) -> tuple[Tensor, Tensor]:
    """Both as (..., frame, freq). Where the noise is infinite, the power is missing and may be anything."""
    power = as_real(power, "power", "frame, freq")
    noise = as_noise(noise, power, values)
    if values and not ((power >= 0) & power.isfinite() | noise.isinf()).all():
        raise InputError("power has negative, NaN or infinite values; pass the squared magnitudes of an STFT")
    return power, noise


def as_noise(noise: Any, like: Tensor, values: bool = True) -> Tensor:
    """Variances in the shape of `like`."""
    if isinstance(noise, int | float):
        noise = like.real.new_full((), noise)
    noise = as_real(noise, "noise", "", like)
    if common_shape(noise=noise.shape, data=like.shape) != like.shape:
        raise InputError(f"noise has shape {tuple(noise.shape)}; give a number, or the shape {tuple(like.shape)}")
    if values and not (noise >= 0).all():
        raise InputError("noise has negative or NaN values; give variances")
    return noise.expand(like.shape)


def as_spectrum(spectrum: Any, values: bool = True) -> Tensor:
    """A mixture's STFT (..., channel, frame, freq)."""
    if not (spectrum := as_tensor(spectrum, "spectrum", "channel, frame, freq")).is_complex():
        raise InputError("spectrum must be a complex STFT shaped (..., channel, frame, freq); use functional.stft")
    if values and not spectrum.isfinite().all():
        raise InputError("spectrum has NaN or infinite values; repair or zero them first")
    return spectrum


def as_multichannel(spectrum: Any, values: bool = True) -> Tensor:
    if (spectrum := as_spectrum(spectrum, values)).shape[-3] < 2:
        raise InputError("the spectrum has one channel, and a spatial model needs two or more")
    return spectrum


def as_variances(variances: Any, spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (..., source, frame, freq) and the spectrum, with the same batch axes."""
    variances = as_real(variances, "variances", "source, frame, freq", spectrum)
    if any(length not in (1, size) for length, size in zip(variances.shape[-2:], spectrum.shape[-2:], strict=True)):
        raise InputError(
            f"variances have shape {tuple(variances.shape)} and the spectrum {tuple(spectrum.shape)}; "
            "both must end in the same (frame, freq)"
        )
    batch = common_shape(variances=variances.shape[:-3], spectrum=spectrum.shape[:-3])
    return variances.expand(*batch, -1, *spectrum.shape[-2:]), spectrum.expand(*batch, -1, -1, -1)


def unit_spectrum(spectrum: Tensor, noise: Any = None) -> tuple[Tensor, Tensor | None, Tensor]:
    """A spectrum at a mean power of 1, its noise (..., frame, freq) in those units, and its level (..., 1, 1, 1)."""
    level = squared(spectrum.detach()).mean((-3, -2, -1), keepdim=True, dtype=torch.float64)
    level = torch.where(level > 0, level, 1).to(spectrum.real.dtype)
    noise = None if noise is None else as_noise(noise, spectrum[..., 0, :, :], False) / level.squeeze(-1)
    return spectrum / level.sqrt(), noise, level


def common_shape(**shapes: torch.Size) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))  # torch's own would import SymPy
    except ValueError:
        listed = " and ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise InputError(f"the axes of {listed} do not match") from None


def check_size(what: str, size: int, wanted: int, axis: str) -> None:
    if size != wanted:
        raise InputError(f"{what} has {size} {axis} where the data has {wanted}; they must match")


def check_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or isinstance(count, bool) or int(count) < 1:
            raise ConfigError(f"{name} must be a whole number of at least 1, not {count!r}")


def check_init(init: Any, kind: type[Kind]) -> Kind:
    if not isinstance(init, kind):
        raise ConfigError(f"init must be a model such as {kind.__name__}.fit returns, not {type(init).__name__}")
    return init
