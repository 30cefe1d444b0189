"""What training learns of a source: spectra on one STFT."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

from torch import Tensor

from torchsep.kernels.codebooks.dictionary import Cost
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.signal.wavelets import Packets
from torchsep.models.ar import AR
from torchsep.models.dictionary import Dictionary
from torchsep.models.gmm import GMM, GSMM
from torchsep.models.parts import PARTS, Part
from torchsep.runtime.options import MOST_VALUE, Options, option

Kind = Literal["gmm", "gsmm", "ar", "nmf", "log-gmm", "ica", "gmm-wavelet", "dct", "nmf-mel", "nmf-sones"]
Scale = Literal["power", "magnitude"]
BY_FREQUENCY = {"spectra", "mean_power", "log_variances"}


@dataclass(frozen=True, eq=False)
class Codebook(Options, Part):
    """One part of a trained `Model`. Levels are those of audio at unit power, under a window of unit energy.

    Attributes:
        kind: "gmm", "gsmm", "ar", "nmf", "log-gmm", "ica", "gmm-wavelet", "dct", "nmf-mel" or "nmf-sones".
        stft: Its `length`, `hop` and `window`, in samples at the model's rate.
        spectra: (state, freq); for NMF (state, lag, freq), on its `scale` of "power" or "magnitude". For "log-gmm"
            they are geometric means, for "ica" those of its functions, and for "dct" each coefficient's variances.
            "gmm-wavelet", "nmf-mel" and "nmf-sones" have bands of their own in place of frequencies.
        floor: The power that was added to every point in training.
        log_variances: (state, freq), of a "log-gmm".
        functions: (state, sample), the basis functions of an "ica", each with one of `exponents` (state,).
    """

    kind: Kind
    stft: Stft
    weights: Tensor  # (..., state)
    spectra: Tensor  # (..., state, freq); for NMF (..., state, lag, freq), on its `scale`
    mean_power: Tensor  # (freq,), of the training audio
    floor: float = option(0.0, low=0, high=MOST_VALUE)  # the power that was added to every point in training
    transitions: Tensor | None = None  # (from, to), of a GMM
    lsf: Tensor | None = None  # (..., state, order), of an AR codebook, whose spectra are 1 / |A|^2
    cost: Cost = "kl"
    scale: Scale = "power"
    sparsity: float = option(0.0, low=0, high=MOST_VALUE)
    log_variances: Tensor | None = None
    functions: Tensor | None = None
    exponents: Tensor | None = None

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor], sample_rate: int) -> Self:
        book = super().restored(settings, tensors, sample_rate)
        bands = max(2, *book.mean_power.shape)
        bins = {"dct": book.stft.length, "nmf-mel": bands, "nmf-sones": bands}.get(book.kind, book.stft.bins)
        if book.kind == "gmm-wavelet":
            bins = len(Packets.of(book.stft.hop, sample_rate).widths)
        required = {"log-gmm": (book.log_variances, book.transitions), "ica": (book.functions, book.exponents)}
        lacks = any(tensor is None for tensor in required.get(book.kind, ()))
        if lacks or book.spectra.shape[-1:] != (bins,) or book.spectra.ndim != 2 + book.kind.startswith("nmf"):
            raise ValueError("its spectra do not fit its settings")
        return book

    @property
    def model(self) -> GMM | AR | Dictionary:
        """The codebook as a model, to score or decode other audio with, or to start a fit from."""
        if self.kind.startswith("nmf"):
            return Dictionary(self.spectra, self.cost, self.sparsity)
        if self.lsf is not None:
            return AR(self.weights, self.spectra, self.lsf)
        return (GSMM if self.kind == "gsmm" else GMM)(self.weights, self.spectra)

    @property
    def gmm(self) -> GMM:
        return GMM(self.weights, self.spectra)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def for_band(self, bins: int, like: Tensor) -> "Codebook":
        """The lowest `bins` of the codebook, with the device and precision of `like`."""
        tensors = self.tensors()
        tensors |= {name: tensors[name][..., :bins].contiguous() for name in {*tensors} & BY_FREQUENCY}
        moved: dict[str, Any] = {name: value.to(like, non_blocking=like.is_cuda) for name, value in tensors.items()}
        return dataclasses.replace(self, **moved)

    def bases(self, scale: Scale) -> Tensor:
        """Any kind of codebook as NMF bases (..., state, lag, freq) of power or magnitude."""
        bases = self.spectra if self.kind.startswith("nmf") else self.spectra.unsqueeze(-2)
        if scale == self.scale:
            return bases
        return bases.sqrt() if scale == "magnitude" else bases.square().clamp_min(FLOOR**2)


PARTS.update(dict.fromkeys(get_args(Kind), Codebook))


def on_scale(power: Tensor, scale: Scale) -> Tensor:
    return power.sqrt() if scale == "magnitude" else power
