"""Reading a mixing matrix from .npy, JSON or CSV: a row per channel and a column per source."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsep.io.gain_tables import Mixing, read_gain_table
from torchsep.io.text import read_text
from torchsep.runtime.errors import InputError, one_line


def read_mixing(path: Path) -> NDArray[Any]:
    """(channel, source) gains or, from .npy, (channel, source, freq) responses."""
    return parse_mixing(path).matrix


def parse_mixing(path: Path) -> Mixing:
    reader = {".npy": _read_npy, ".json": _read_json}.get(path.suffix.lower())
    mixing = Mixing(reader(path)) if reader else read_gain_table(path)
    matrix = mixing.matrix
    if matrix.dtype.kind not in "iufc" or matrix.ndim not in (2, 3) or not matrix.size:
        raise InputError(f"{path} holds no matrix of numbers; it needs a row per channel and a column per source")
    if not np.isfinite(matrix).all():
        raise InputError(f"{path} has NaN or infinite gains; replace them with numbers")
    return mixing


def _read_npy(path: Path) -> NDArray[Any]:
    try:
        # Mapped, since reading would first set aside whatever size the header claims.
        return np.array(np.lib.format.open_memmap(path, "r"))
    except Exception as error:  # the header is Python, and NumPy lets through whatever parsing that raises
        raise InputError(f"cannot read {path} as a NumPy array: {one_line(error)}") from None


def _read_json(path: Path) -> NDArray[Any]:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {one_line(error)}") from None
    if isinstance(content, dict):
        if "matrix" not in content:
            raise InputError(f'{path} has no "matrix" key; write {{"matrix": [[...], [...]]}} or just the rows')
        content = content["matrix"]
    try:
        return np.array(content, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{path} needs rows of numbers, all of one length") from None
