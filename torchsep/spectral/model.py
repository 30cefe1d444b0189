"""A trained model, and its file."""

import dataclasses
import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.errors import InputError, one_line
from torchsep.files.atomic import replacing
from torchsep.spectral.codebook import Codebook
from torchsep.spectral.segmenter import Segmenter

FORMAT_VERSION = 1
HEADER_KEY = "torchsep"
LEVEL = "each file at unit power, windows at unit energy"


@dataclass(frozen=True, eq=False)
class Model:
    """What one source sounds like, or how singing differs from its absence. Get one from `train` or `load_model`.

    Attributes:
        name: What its stem is called: the model file's name, or else the training folder's.
        kind: The `model` it was trained as, such as "gsmm".
        sample_rate: It describes sound up to half this rate. Input at any rate can be separated with it.
        training: The resolved training config, and how much audio was used and how many files were skipped.
    """

    name: str
    kind: str
    sample_rate: int
    training: dict[str, Any] = field(repr=False)
    _codebooks: tuple[Codebook, ...] = field(repr=False)
    _segmenter: Segmenter | None = field(default=None, repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file. It appears whole or not at all."""
        parts: dict[str, Codebook | Segmenter] = {str(index): book for index, book in enumerate(self._codebooks)}
        if self._segmenter:
            parts["segmenter"] = self._segmenter
        tensors = {
            f"{key}.{name}": value.detach().cpu().contiguous().clone()
            for key, part in parts.items()
            for name, value in vars(part).items()
            if isinstance(value, Tensor)
        }
        header = {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "sample_rate": self.sample_rate,
            "level": LEVEL,
            "codebooks": [_settings(book) for book in self._codebooks],
            "segmenter": self._segmenter and _settings(self._segmenter),
            "training": self.training,
        }
        header["sha256"] = _digest(header, tensors)
        with replacing(Path(path)) as file:
            file.write(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(header)}))


def codebooks(model: Model) -> tuple[Codebook, ...]:
    return model._codebooks


def segmenter(model: Model) -> Segmenter:
    assert model._segmenter is not None, "a model without codebooks is a segmenter"
    return model._segmenter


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
        return Model(path.stem, str(header["kind"]), int(header["sample_rate"]), header["training"], books, own)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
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
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged or not a model ({one_line(error)}); copy it or train it again") from None


def _settings(part: Codebook | Segmenter) -> dict[str, Any]:
    plain = {name: value for name, value in vars(part).items() if isinstance(value, str | int | float)}
    return plain | {"stft": dataclasses.asdict(part.stft)}


def _fields(settings: dict[str, Any], tensors: dict[str, Tensor], key: str) -> dict[str, Any]:
    own = {name.partition(".")[2]: tensor for name, tensor in tensors.items() if name.startswith(f"{key}.")}
    return {**settings, **own, "stft": Stft(**settings["stft"])}


def _digest(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([header, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
