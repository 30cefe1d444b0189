"""Reading a mixing matrix from .npy, JSON or CSV: a row per channel and a column per source."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsep.io.text import parse_number, read_rows, read_text
from torchsep.runtime.errors import InputError, one_line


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
    rows = read_rows(path)
    while rows and _is_text(rows[0][1]):
        rows.pop(0)
    while rows and _is_text(rows[-1][1]):
        rows.pop()
    if rows and _numbers_its_columns(rows[0][1]):
        rows = [(line, cells[1:]) for line, cells in rows[1:]]
    width = max((len(cells) for _, cells in rows), default=0)
    columns = [
        column
        for column in range(width)
        if not _is_text([cell for _, cells in rows for cell in cells[column : column + 1]])
    ]
    for line, cells in rows:
        for column in columns:
            cell = cells[column] if column < len(cells) else ""
            if parse_number(cell) is None:
                raise InputError(f"{path}, line {line}: {cell!r} is not a number; every cell of the matrix needs one")
    return np.array([[parse_number(cells[column]) for column in columns] for _, cells in rows], dtype=np.float64)


def _is_text(cells: list[str]) -> bool:
    """Titles, headers, labels and notes hold no number."""
    return all(parse_number(cell) is None for cell in cells)


def _numbers_its_columns(cells: list[str]) -> bool:
    """A header such as ",0,1,2", which comes with a column of row numbers."""
    return any(cells == ["", *map(str, range(first, first + len(cells) - 1))] for first in (0, 1))
