"""Reading a mixing matrix from .npy, JSON or CSV: a row per channel and a column per source."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsep.errors import InputError, one_line
from torchsep.files.text import parse_number, read_rows, read_text


def read_mixing(path: Path) -> NDArray[Any]:
    """(channel, source) gains or, from .npy, (channel, source, freq) responses."""
    reader = {".npy": _read_npy, ".json": _read_json}.get(path.suffix.lower(), _read_table)
    matrix = reader(path)
    if matrix.dtype.kind not in "iufc" or matrix.ndim not in (2, 3) or not matrix.size:
        raise InputError(f"{path} holds no matrix of numbers; it needs a row per channel and a column per source")
    if not np.isfinite(matrix).all():
        raise InputError(f"{path} has NaN or infinite gains; replace them with numbers")
    return matrix


def _read_npy(path: Path) -> NDArray[Any]:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as a NumPy array: {one_line(error)}") from None


def _read_json(path: Path) -> NDArray[Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {one_line(error)}") from None
    if isinstance(content, dict):
        if "matrix" not in content:
            raise InputError(f'{path} has no "matrix" key; write {{"matrix": [[...], [...]]}} or just the rows')
        content = content["matrix"]
    try:
        return np.array(content, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError(f"{path} needs rows of numbers, all of one length") from None


def _read_table(path: Path) -> NDArray[Any]:
    rows = [(line, cells, [parse_number(cell) for cell in cells]) for line, cells in read_rows(path)]
    # Titles and headers come first. A header may number its columns, but then its corner cell is empty.
    labelled = all(values[0] is None for _, _, values in rows)
    while rows and (_is_heading(rows[0][2]) or (not rows[0][1][0] and rows[-1][1][0])):
        labelled |= not rows.pop(0)[1][0]
    while rows and all(value is None for value in rows[-1][2]):
        rows.pop()
    gains: list[list[float | None]] = []
    for line, cells, values in rows:
        for cell, value in list(zip(cells, values, strict=True))[labelled:]:
            if value is None:
                raise InputError(f"{path}, line {line}: {cell!r} is not a number; every cell of the matrix needs one")
        gains.append(values[labelled:])
        if len(gains[-1]) != len(gains[0]):
            raise InputError(f"{path}, line {line}: {len(gains[-1])} gains, where the first row has {len(gains[0])}")
    return np.array(gains, dtype=np.float64)


def _is_heading(values: list[float | None]) -> bool:
    numbers = sum(value is not None for value in values)
    return numbers == 0 or (values[0] is None and 2 * numbers < len(values))
