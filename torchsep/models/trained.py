"""A trained model, and its file."""

import functools
import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from torchsep.compat import model_files
from torchsep.io.atomic import replacing
from torchsep.kernels.constants import cpu_by_default
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.parts import PARTS, Part
from torchsep.runtime import plugins
from torchsep.runtime.errors import ConfigError, InputError, one_line

FORMAT_VERSION = 4
HEADER_KEY = "torchsep"
LEAST_RATE, MOST_RATE = 1000, 10**6
MOST_GB, MOST_HEADER_MB = 2, 16
LEVEL = "each file at unit power, windows at unit energy"
Wanted = TypeVar("Wanted", bound=Part)


@model_files.accepting_codebooks
@dataclass(frozen=True, eq=False)
class Model:
    """What one source sounds like, or what tells several stems apart. Get one from `train` or `load_model`.

    Attributes:
        name: The model file's name, or else the training folder's. A model of one source gives it to its stem.
        kind: The `model` it was trained as, such as "gsmm".
        sample_rate: It describes sound up to half this rate. Input at any rate can be separated with it.
        training: The resolved training config, and how much audio was used and how many files were skipped.
        parts: What it learned, each a `models.Part`.
        stems: The names of the stems that it tells apart; none for a model of one source.
    """

    name: str
    kind: str
    sample_rate: int
    training: dict[str, Any] = field(repr=False)
    parts: tuple[Part, ...] = field(repr=False)
    stems: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(model_files.migrated_pickle(state))

    @property
    def codebooks(self) -> tuple[Codebook, ...]:
        """Those of its parts that are a `models.Codebook`."""
        return tuple(part for part in self.parts if isinstance(part, Codebook))

    @property
    def histories(self) -> tuple[Tensor, ...]:
        """For each part, its score (iteration,) as it was trained: the log-likelihood, or else minus its cost."""
        curves = self.training.get("histories") or [[]] * len(self.parts)
        return tuple(torch.tensor(curve, dtype=torch.float64, device="cpu") for curve in curves)

    def part(self, kind: type[Wanted]) -> Wanted:
        """Its first part of this class."""
        for part in self.parts:
            if isinstance(part, kind):
                return part
        raise ConfigError(f"model {self.name} holds no {kind.__name__}; train one of that kind")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file. It appears whole or not at all."""
        entries, tensors = [], dict[str, Tensor]()
        for index, part in enumerate(self.parts):
            settings, values = part.stored()
            entries.append({"kind": part.kind, "settings": settings})
            tensors |= {f"{index}.{name}": value.detach().cpu().contiguous().clone() for name, value in values.items()}
        header = {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "sample_rate": self.sample_rate,
            "level": LEVEL,
            "stems": self.stems,
            "parts": entries,
            "training": self.training,
        }
        header = json.loads(json.dumps(header))  # the checksum is of what a reader will see
        header["sha256"] = _digest(header, tensors)
        with replacing(Path(path)) as file:
            file.write(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(header)}))


@cpu_by_default
def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` or `torchsep train` wrote. Nothing in it is ever run as code.

    Raises:
        InputError: The file is missing, damaged, not a model, from a newer torchsep, or needs a plugin.
    """
    path = Path(path)
    header, tensors = read_tensors(path)
    try:
        version = header["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}; upgrade torchsep")
        if header.pop("sha256") != _digest(header, tensors):
            raise ValueError("its checksum is wrong")
        return _restored(path, *model_files.migrated(header, tensors))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({one_line(error)}); copy it again or train it again") from None


@functools.cache
def load_default(path: Path) -> Model:
    """A model that a package ships, read once."""
    return load_model(path)


def are_stem_names(names: Any) -> bool:
    """Whether this is a sequence of different names, none of them empty."""
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) and name.strip() for name in names)
    return listed and len(set(names)) == len(names)


def _restored(path: Path, header: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    """The checksum shows an accident, but not a header that another program wrote, so every value is checked."""
    if type(rate := header["sample_rate"]) is not int or not LEAST_RATE <= rate <= MOST_RATE:
        raise ValueError(f"its sample rate is {rate!r}")
    if not are_stem_names(header["stems"]):
        raise ValueError("its stems have no names of their own")
    parts = []
    for index, entry in enumerate(header["parts"]):
        if (kind := entry["kind"]) not in PARTS:
            plugins.load_all()
        if kind not in PARTS:
            raise InputError(f"{path} holds a model of the unknown kind {kind!r}; install the plugin that trained it")
        values = {name.partition(".")[2]: value for name, value in tensors.items() if name.startswith(f"{index}.")}
        parts.append(PARTS[kind].restored(entry["settings"], values, rate))
    if not parts:
        raise ValueError("it holds no model")
    return Model(path.stem, str(header["kind"]), rate, header["training"], tuple(parts), tuple(header["stems"]))


def read_tensors(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Our header and the tensors of a safetensors file."""
    try:
        # Python opens the file, since safetensors takes no name that is not UTF-8.
        with path.open("rb") as file:
            if (size := int.from_bytes(file.read(8), "little")) > MOST_HEADER_MB << 20:
                raise SafetensorError("it has no header")
            metadata = json.loads(file.read(size)).get("__metadata__") or {}
            if (text := metadata.get(HEADER_KEY)) is None:
                raise InputError(f"{path} is not a torchsep model; make one with `torchsep train`")
            if file.seek(0, os.SEEK_END) > MOST_GB << 30:
                raise InputError(f"{path} is larger than {MOST_GB} GB, the limit for a model; train a smaller one")
            file.seek(0)
            tensors = safetensors.torch.load(file.read())
            return json.loads(text), {name: tensor.clone() for name, tensor in tensors.items()}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None
    except (SafetensorError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not a model ({one_line(error)}); copy it or train it again") from None


def _digest(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([header, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
