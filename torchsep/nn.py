"""`torchsep.functional` as modules, to put behind a network or inside one."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsep import functional
from torchsep.kernels.signal.stft import Window
from torchsep.models import checks
from torchsep.models.beamforming import LOADING, Reference
from torchsep.runtime.errors import ConfigError

__all__ = [
    "GEV",
    "ISTFT",
    "MVDR",
    "MWF",
    "STFT",
    "GMMStep",
    "GSMMStep",
    "LocalGaussian",
    "MNMFStep",
    "NMFStep",
    "WienerFilter",
]


class _Windowed(nn.Module):
    def __init__(self, length: int = 2048, hop: int | None = None, window: Window = "sine") -> None:
        super().__init__()
        self.length, self.hop, self.window = length, hop, window

    def extra_repr(self) -> str:
        return f"length={self.length}, hop={self.hop}, window={self.window!r}"


class STFT(_Windowed):
    """`functional.stft`"""

    def forward(self, signal: Tensor) -> Tensor:
        """(..., sample) to complex (..., frame, freq)."""
        return functional.stft(signal, self.length, self.hop, self.window)


class ISTFT(_Windowed):
    """`functional.istft`"""

    def forward(self, spectrum: Tensor, samples: int) -> Tensor:
        """Complex (..., frame, freq) to (..., sample)."""
        return functional.istft(spectrum, samples, self.length, self.hop, self.window)


class _Located(nn.Module):
    """Holds complex numbers as pairs of real ones, which `double()` and `to(dtype)` convert as they do the rest."""

    def __init__(self, name: str, values: Tensor | None, learnable: bool) -> None:
        super().__init__()
        self.name = name
        tensor = None if values is None else checks.as_tensor(values, name, "channel, source").detach().clone()
        self.complex = tensor is not None and tensor.is_complex()
        tensor = torch.view_as_real(tensor) if tensor is not None and self.complex else tensor
        if learnable and tensor is not None:
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self.register_buffer(name, tensor)

    def own(self) -> dict[str, Any]:
        values = getattr(self, self.name)
        return {self.name: torch.view_as_complex(values) if self.complex else values}


class WienerFilter(_Located):
    """`functional.wiener_filter` with its `mixing`, its `covariances` or neither; a parameter if `learnable`."""

    def __init__(
        self, mixing: Tensor | None = None, *, covariances: Tensor | None = None, learnable: bool = False
    ) -> None:
        if mixing is not None and covariances is not None:
            raise ConfigError("give the mixing or the covariances, not both")
        super().__init__(*(("mixing", mixing) if covariances is None else ("covariances", covariances)), learnable)

    def forward(self, spectrum: Tensor, variances: Tensor, **given: Any) -> Tensor:
        """The images (..., source, channel, frame, freq). `noise`, and a `mixing` for this call, may be given."""
        return functional.wiener_filter(spectrum, variances, **self.own() | given)


class LocalGaussian(_Located):
    """`functional.lgm` with its `mixing`; a parameter if `learnable`."""

    def __init__(
        self,
        mixing: Tensor,
        neighbourhood: tuple[int, int] | None = None,
        iterations: int = 30,
        *,
        learnable: bool = False,
    ) -> None:
        super().__init__("mixing", mixing, learnable)
        self.neighbourhood, self.iterations = neighbourhood, iterations

    def forward(self, spectrum: Tensor, **given: Any) -> Tensor:
        """The variances (..., source, frame, freq)."""
        return functional.lgm(
            spectrum, neighbourhood=self.neighbourhood, iterations=self.iterations, **self.own() | given
        )


class _Beamformer(nn.Module):
    beamform: ClassVar[Callable[..., Tensor]]

    def __init__(self, reference: Reference = 0, *, loading: float = LOADING) -> None:
        super().__init__()
        self.options: dict[str, Any] = {"reference": reference, "loading": loading}

    def forward(self, spectrum: Tensor, mask: Tensor, noise_mask: Tensor | None = None) -> Tensor:
        """The target (..., frame, freq), from its mask in that shape. The noise's mask is 1 - mask by default."""
        target = functional.spatial_covariance(spectrum, mask)
        noise = functional.spatial_covariance(spectrum, 1 - mask if noise_mask is None else noise_mask)
        return type(self).beamform(spectrum, target, noise, **self.options)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())


class MVDR(_Beamformer):
    """`functional.mvdr` under masks."""

    beamform = functional.mvdr


class GEV(_Beamformer):
    """`functional.gev` under masks."""

    beamform = functional.gev


class MWF(_Beamformer):
    """`functional.mwf` under masks."""

    beamform = functional.mwf

    def __init__(self, reference: Reference = 0, *, noise_weight: float = 1.0, loading: float = LOADING) -> None:
        super().__init__(reference, loading=loading)
        self.options["noise_weight"] = noise_weight


class _Step(nn.Module):
    step: ClassVar[Callable[..., Any]]

    def forward(self, *arguments: Tensor, **options: Any) -> Any:
        return type(self).step(*arguments, **options)


class GMMStep(_Step):
    """`functional.gmm_step`"""

    step = functional.gmm_step


class GSMMStep(_Step):
    """`functional.gsmm_step`"""

    step = functional.gsmm_step


class NMFStep(_Step):
    """`functional.nmf_step`"""

    step = functional.nmf_step


class MNMFStep(_Step):
    """`functional.mnmf_step`"""

    step = functional.mnmf_step
