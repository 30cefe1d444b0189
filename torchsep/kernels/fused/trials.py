"""Trying a Triton form against its torch form, once for each size of tile and each device, before it is used."""

import logging
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchsep.kernels import fused
from torchsep.kernels.fused import samples
from torchsep.kernels.fused.building import builds

log = logging.getLogger(__name__)
_lock = threading.Lock()


class TiledForm(NamedTuple):
    """A form with the sizes of its tiles, as the fields of a `Sample` that has such tiles."""

    name: str
    device: torch.device
    sizes: tuple[tuple[str, int], ...] = ()

    def __str__(self) -> str:
        return "-".join([self.name, *(f"{field}{size}" for field, size in self.sizes)])


# For each variant that was tried: why it is not used, or "".
faults: dict[TiledForm, str] = {}


def fault(variant: TiledForm, form: Callable[..., Any]) -> str:
    """Why the variant cannot be used, or "". The first call builds it and compares it with its torch form."""
    with _lock:
        if variant not in faults:
            try:
                with torch.enable_grad():  # which keeps every fused form out, in this thread only
                    sizes: dict[str, Any] = dict(variant.sizes)
                    arguments = samples.Sample(device=variant.device, **sizes).arguments(variant.name)
                    wanted = fused.TORCH_FORMS[variant.name](*arguments)
                if (error := samples.difference(form(*arguments), wanted)) < samples.TOLERANCE:
                    faults[variant] = ""
                    builds.remember(str(variant), variant.device)
                else:
                    give_up(variant, f"it differs from the torch form by {error:.1e}")
            except torch.cuda.OutOfMemoryError:
                raise
            except Exception as failure:  # Triton's failures share no type
                give_up(variant, f"{type(failure).__name__}: {failure}")
        return faults[variant]


def give_up(variant: TiledForm, cause: str) -> None:
    """Only the first failure on a device gets a warning."""
    cause = " ".join(cause.split())[:240]
    if not any(why for other, why in faults.items() if other.device == variant.device):
        message = "a Triton kernel does not work on %s, so its torch form runs; see `torchsep info` (%s: %s)"
        log.warning(message, variant.device, variant, cause)
    faults[variant] = cause
