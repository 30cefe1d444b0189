"""A trained model, and its file."""

import dataclasses
import hashlib
import json
import os
import typing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchsep.io.atomic import replacing
from torchsep.kernels.constants import constant
from torchsep.kernels.signal.stft import Stft, Window
from torchsep.kernels.signal.wavelets import Packets
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.voice.cues import CUES
from torchsep.models.voice.mask_net import MaskNet
from torchsep.models.voice.segmenter import Segmenter
from torchsep.runtime.errors import InputError, one_line

FORMAT_VERSION = 3
HEADER_KEY = "torchsep"
LEAST_RATE, MOST_RATE, MOST_WINDOW_SECONDS = 1000, 10**6, 20
LEVEL = "each file at unit power, windows at unit energy"


@dataclass(frozen=True, eq=False)
class Model:
    """What one source sounds like, or when or where a voice sings. Get one from `train` or `load_model`.

    Attributes:
        name: What its stem is called: the model file's name, or else the training folder's.
        kind: The `model` it was trained as, such as "gsmm".
        sample_rate: It describes sound up to half this rate. Input at any rate can be separated with it.
        training: The resolved training config, and how much audio was used and how many files were skipped.
        codebooks: What it learned of a source, each a `models.Codebook`; none for a segmenter or a mask network.
    """

    name: str
    kind: str
    sample_rate: int
    training: dict[str, Any] = field(repr=False)
    codebooks: tuple[Codebook, ...] = field(repr=False)
    _segmenter: Segmenter | None = field(default=None, repr=False)
    _mask_net: dict[str, Tensor] | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled the codebooks under a private name.
        vars(self).update({"codebooks" if name == "_codebooks" else name: value for name, value in state.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file. It appears whole or not at all."""
        parts = {str(index): vars(book) for index, book in enumerate(self.codebooks)}
        parts |= {"segmenter": vars(self._segmenter) if self._segmenter else {}, "mask_net": self._mask_net or {}}
        tensors = {
            f"{key}.{name}": value.detach().cpu().contiguous().clone()
            for key, part in parts.items()
            for name, value in part.items()
            if isinstance(value, Tensor)
        }
        header = {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "sample_rate": self.sample_rate,
            "level": LEVEL,
            "codebooks": [_settings(book) for book in self.codebooks],
            "segmenter": self._segmenter and _settings(self._segmenter),
            "mask_net": {"cues": CUES} if self._mask_net else None,
            "training": self.training,
        }
        header["sha256"] = _digest(header, tensors)
        with replacing(Path(path)) as file:
            file.write(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(header)}))


def role(model: Model) -> str:
    """What the model is to a voice method."""
    return "source" if model.codebooks else "segmenter" if model._segmenter else "mask-net"


def segmenter(model: Model) -> Segmenter:
    assert model._segmenter is not None
    return model._segmenter


@constant
def mask_net(model: Model, like: Tensor) -> MaskNet:
    assert model._mask_net is not None
    return MaskNet.holding(model._mask_net, like).requires_grad_(False)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` or `torchsep train` wrote. Nothing in it is ever run as code.

    Raises:
        InputError: The file is missing, damaged, not a model, or from a newer torchsep.
    """
    path = Path(path)
    header, tensors = read_tensors(path)
    try:
        version = header["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}; upgrade torchsep")
        if header.pop("sha256") != _digest(header, tensors):
            raise ValueError("its checksum is wrong")
        books = tuple(
            Codebook(**_fields(entry, tensors, str(index))) for index, entry in enumerate(header["codebooks"])
        )
        own = Segmenter(**_fields(header["segmenter"], tensors, "segmenter")) if header["segmenter"] else None
        weights = _part(tensors, "mask_net") if header.get("mask_net") else None
        if not (books or own or weights):
            raise ValueError("it holds no model")
        kind, rate = str(header["kind"]), header["sample_rate"]
        _check_fit(rate, books, own)
        return Model(path.stem, kind, rate, header["training"], books, own, weights)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({one_line(error)}); copy it again or train it again") from None


def read_tensors(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Our header and the tensors of a safetensors file."""
    try:
        with path.open("rb"), safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(HEADER_KEY)
            if text is None:
                raise InputError(f"{path} is not a torchsep model; make one with `torchsep train`")
            # The copy cuts the tie to the file, which may be replaced while the model is in use.
            return json.loads(text), {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None
    except (SafetensorError, json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not a model ({one_line(error)}); copy it or train it again") from None


def _check_fit(rate: Any, books: tuple[Codebook, ...], segmenter: Segmenter | None) -> None:
    """The checksum shows an accident, but not a header that another program wrote."""
    if type(rate) is not int or not LEAST_RATE <= rate <= MOST_RATE:
        raise ValueError(f"its sample rate is {rate!r}")
    for stft in (part.stft for part in (*books, segmenter) if part):
        sizes = (
            type(stft.length) is type(stft.hop) is int and 1 <= stft.hop <= stft.length <= MOST_WINDOW_SECONDS * rate
        )
        if not sizes or stft.window not in typing.get_args(Window):
            raise ValueError(f"it has no valid STFT: {stft}")
    for book in books:
        bins = len(Packets.of(book.stft.hop, rate).widths) if book.kind == "gmm-wavelet" else book.stft.bins
        own = {"log-gmm": (book.log_variances, book.transitions), "ica": (book.functions, book.exponents)}
        lacks = any(tensor is None for tensor in own.get(book.kind, ()))
        if lacks or book.spectra.shape[-1:] != (bins,) or book.spectra.ndim != 2 + (book.kind == "nmf"):
            raise ValueError("its spectra do not fit its settings")


def _settings(part: Codebook | Segmenter) -> dict[str, Any]:
    plain = {name: value for name, value in vars(part).items() if isinstance(value, str | int | float)}
    return plain | {"stft": dataclasses.asdict(part.stft)}


def _fields(settings: dict[str, Any], tensors: dict[str, Tensor], key: str) -> dict[str, Any]:
    return {**settings, **_part(tensors, key), "stft": Stft(**settings["stft"])}


def _part(tensors: dict[str, Tensor], key: str) -> dict[str, Tensor]:
    return {name.partition(".")[2]: tensor for name, tensor in tensors.items() if name.startswith(f"{key}.")}


def _digest(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([header, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
