"""Arrays from users, as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.runtime.errors import InputError

MAX_CHANNELS = 16


def as_numbers(values: Any, what: str, *, detach: bool = True, finite: bool = True) -> Tensor:
    """A floating-point or complex tensor. It may share memory with `values`, so it must not be written to."""
    if isinstance(values, Tensor):
        tensor = (values.detach() if detach else values).resolve_conj()
    else:
        try:
            array = np.asarray(values)
        except (ValueError, TypeError, RuntimeError):
            raise InputError(f"{what} must be an array of numbers, with rows of equal length") from None
        if array.dtype.kind not in "iufc":
            raise InputError(f"{what} must be an array of numbers, not {type(values).__name__} of {array.dtype}")
        kind = array.dtype if array.dtype in (np.float32, np.complex64) else "c16" if array.dtype.kind == "c" else "f8"
        tensor = torch.from_numpy(np.array(array, dtype=kind, order="C"))
    if tensor.dtype not in (torch.float32, torch.float64) and not tensor.is_complex():
        tensor = tensor.double()
    if finite and (bad := int((~tensor.isfinite()).sum())):
        raise InputError(f"{what} has {bad} NaN or infinite values; repair or zero them first")
    return tensor


def check_time_is_last(waveform: Tensor, what: str) -> None:
    """soundfile and SciPy read a file as (sample, channel)."""
    if waveform.ndim > 1 and waveform.shape[-2] > MAX_CHANNELS >= waveform.shape[-1]:
        raise InputError(f"{what} has shape {tuple(waveform.shape)}, which looks like (sample, channel); transpose it")
