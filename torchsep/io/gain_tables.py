"""Tables of gains as people type them: which cells are gains, which way round they stand, and what they are called."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsep.io.text import is_total, parse_number, read_rows
from torchsep.runtime.errors import InputError

_CHANNEL = r"(?:channel|chan|ch|microphone|mic|input)s?\.?"
_SOURCE = r"(?:source|src|stem|instrument|speaker|talker)s?\.?"
_NUMBER = r"(?:#|no\.?|nr\.?|number|index|idx|id|row|unnamed: 0)"
CHANNEL_HEADING = re.compile(rf"{_CHANNEL}[ _]*{_NUMBER}?", re.IGNORECASE)
SOURCE_HEADING = re.compile(rf"{_SOURCE}[ _]*{_NUMBER}?", re.IGNORECASE)
PLAIN_HEADING = re.compile(rf"{_NUMBER}?|\w+ *[/\\] *\w+", re.IGNORECASE)
NUMBERED_CHANNEL = re.compile(rf"{_CHANNEL}[ _#-]*(\d{{1,3}})", re.IGNORECASE)
SIDE = re.compile(rf"(?:gain[ _])?(?:(l|left)|r|right)(?:[ _](?:gain|{_CHANNEL}))?", re.IGNORECASE)
UNNAMED_SOURCE = re.compile(r"((source|src|s|column|col)[ _#-]*)?\d{0,2}", re.IGNORECASE)
MISSING = re.compile(r"\W*|[+-]?(nan|inf|infinity)|n/?a|none|null|#.*|[\W\d]+", re.IGNORECASE)
UNIT = re.compile(r"\W*|[(\[].*[)\]]|units?|gain|linear|ratio|db", re.IGNORECASE)
DECIBELS = re.compile(r"(.*[ _(\[])?dB(FS)?[)\]]?")


@dataclass(frozen=True)
class Mixing:
    """A mixing matrix (channel, source) or (channel, source, freq), and how it was read."""

    matrix: NDArray[Any]
    rows: list[str] = field(default_factory=list)  # their labels, if they have any
    columns: list[str] = field(default_factory=list)
    turned: bool = False  # whether the file has a row for each source
    either_way: bool = False  # whether only the recording can tell that
    remarks: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str] | None:
        """Of the sources."""
        named = all(self.columns) and not all(map(UNNAMED_SOURCE.fullmatch, self.columns))
        return self.columns if named else None

    def transposed(self) -> "Mixing":
        return replace(self, matrix=self.matrix.T, rows=self.columns, columns=self.rows, turned=not self.turned)

    def for_channels(self, channels: int) -> "Mixing":
        """The way round that fits a recording, with the channels in their order."""
        fits = self.either_way and len(self.matrix) != channels == self.matrix.shape[1]
        table = self.transposed() if fits else self
        if places := _channel_places(table.rows):
            order = np.argsort(places).tolist()
            return replace(table, matrix=table.matrix[order], rows=[table.rows[index] for index in order])
        return table

    @property
    def reading(self) -> str:
        channels, sources = self.matrix.shape[:2]
        shown = (name if name.isprintable() else repr(name) for name in self.names or ())
        names = f" ({', '.join(shown)})" if self.names else ""
        shape = f"{sources} source{'s' * (sources > 1)}{names} in {channels} channel{'s' * (channels > 1)}"
        return "; ".join([shape, *["each row is a source"] * self.turned, *self.remarks])


def read_gain_table(path: Path) -> Mixing:
    header, lines = _header_and_body(path)
    remarks = list[str]()
    if len(lines) > 2 and is_total(lines[-1][1][0]):
        remarks.append(f"the row {lines.pop()[1][0]!r} is left out")
    width = max((len(cells) for _, cells in lines), default=0)
    if width * len(lines) > 2**16:
        raise InputError(f"{path} has {len(lines)} rows and {width} columns, far too many for a table of gains")
    grid = [cells + [""] * (width - len(cells)) for _, cells in lines]
    columns = [column for column in range(width) if not _is_text([cells[column] for cells in grid])]
    for (line, _), cells in zip(lines, grid, strict=True):
        for cell in (cells[column] for column in columns if parse_number(cells[column]) is None):
            raise InputError(f"{path}, line {line}: {cell!r} is not a number; every cell of the matrix needs one")
    if not columns:
        return Mixing(np.zeros((0, 0)))
    header = _aligned(header, width, columns)
    labelling = [column for column in range(width) if column not in columns and all(cells[column] for cells in grid)]
    if len(columns) > 2 and is_total(header[columns[-1]]):
        remarks.append(f"the column {header[columns.pop()]!r} is left out")
    if (numbers := _numbering_column(path, grid, header, columns, remarks)) is not None:
        columns, labelling = [column for column in columns if column != numbers], [*labelling, numbers]
    rows, corner = ([_whole(cells[labelling[0]]) for cells in grid], header[labelling[0]]) if labelling else ([], "")
    gains, titles = [[cells[column] for column in columns] for cells in grid], [header[column] for column in columns]
    labelled = bool(rows and _channel_places(rows) and not rows[0].isdecimal())
    if not any(titles) and not labelled and len(gains) > 2 and _is_numbering(path, gains[0], gains[1:], "row", remarks):
        titles, gains, rows = gains[0], gains[1:], rows[1:]
        corner = grid[0][labelling[0]] if labelling else ""
    matrix = np.array([[parse_number(cell) for cell in cells] for cells in gains], dtype=np.float64)
    return _oriented(path, Mixing(matrix, rows, titles, remarks=remarks), corner)


def _header_and_body(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The columns' titles, and the rows of gains with their line numbers. Other text around them is passed over."""
    lines, header = read_rows(path, quoted_breaks=True), list[str]()
    while lines and _is_text(lines[0][1]):
        line, cells = lines.pop(0)
        if sum(bool(DECIBELS.fullmatch(cell)) for cell in cells) > 1:
            raise InputError(f"{path}, line {line}: the gains are in dB; write them as factors, such as 0.5 for -6 dB")
        header = header if len(header) >= len(cells) and all(map(UNIT.fullmatch, cells)) else cells
    while lines and _is_text(lines[-1][1]):
        lines.pop()
    if len(lines) > 1 and _is_numbered_header([cells for _, cells in lines], header):
        header = lines.pop(0)[1]
    return header, lines


def _oriented(path: Path, table: Mixing, corner: str) -> Mixing:
    """A row is a channel, unless the labels say otherwise."""
    rows, titles = table.rows, table.columns
    named = bool(rows) and not rows[0].isdecimal()
    if named and _channel_places(rows):
        return table
    if not _channel_places(titles):
        return table.transposed() if SOURCE_HEADING.fullmatch(corner) and not named else table
    if titles[0].isdecimal():  # of channels or of sources
        turn = named or (bool(rows) and bool(SOURCE_HEADING.fullmatch(corner)))
        return replace(table.transposed() if turn else table, either_way=not rows or named or not corner)
    if CHANNEL_HEADING.fullmatch(corner) and not named:
        return table
    if SIDE.fullmatch(titles[0]) and not named and not SOURCE_HEADING.fullmatch(corner):
        if table.matrix.shape == (2, 2) and table.matrix[0, 1] != table.matrix[1, 0]:
            raise InputError(
                f"{path} is ambiguous: {titles[0]!r} and {titles[1]!r} may be channels or sources; "
                "start each row with the name of its channel or its source"
            )
        return replace(table.transposed(), either_way=True)
    return table.transposed()


def _channel_places(labels: list[str]) -> list[int] | None:
    """Numbers by which to sort the labels, if they are those of different channels."""
    if len(labels) == 2 and all(sides := [SIDE.fullmatch(label) for label in labels]):
        places = [int(not side[1]) for side in sides if side]
    else:
        numbers = [match[1] if (match := NUMBERED_CHANNEL.fullmatch(label)) else label for label in labels]
        places = [int(number) for number in numbers if number.isdecimal() and len(number) < 4]
    return places if labels and len(set(places)) == len(labels) else None


def _is_numbered_header(rows: list[list[str]], above: list[str]) -> bool:
    """Such as ",0,1,2" or "channel,1,2", or names of which a few are numbers."""
    corner, *rest = rows[0]
    if 2 * sum(parse_number(cell) is None for cell in rows[0]) > len(rows[0]) and len(rest) > 1:
        # Or else it is the first row of gains, with a label and a bad cell.
        damaged = len(above) >= len(rest) or any(
            parse_number(cell) is None and MISSING.fullmatch(cell) for cell in rest
        )
        return not damaged and all(parse_number(cell) is not None for cells in rows[1:] for cell in cells[1:])
    heading = any(heading.fullmatch(corner) for heading in (CHANNEL_HEADING, SOURCE_HEADING, PLAIN_HEADING))
    return _counts(rest) and (heading or (_is_text([corner]) and _counts([cells[0] for cells in rows[1:]])))


def _aligned(header: list[str], width: int, columns: list[int]) -> list[str]:
    """A title for each column. R leaves out that of the rows' labels."""
    if len(header) <= columns[-1]:
        header = ["", *header] if len(header) == columns[-1] > 1 else []
    return header + [""] * (width - len(header))


def _numbering_column(
    path: Path, grid: list[list[str]], header: list[str], columns: list[int], remarks: list[str]
) -> int | None:
    if len(columns) < 2:
        return None
    for column in columns:
        cells, title = [row[column] for row in grid], header[column]
        whole = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
        counted = _counts(list(map(_whole, cells)))
        if (whole or counted) and (CHANNEL_HEADING.fullmatch(title) or SOURCE_HEADING.fullmatch(title)):
            return column
        if whole and any(header) and PLAIN_HEADING.fullmatch(title) and (title or _counts(cells)):
            return column
    first, others = [cells[columns[0]] for cells in grid], [[cells[column] for column in columns[1:]] for cells in grid]
    plain = len(columns) > 2 and not (header[columns[0]] and first == ["0", "1"])
    return columns[0] if plain and _is_numbering(path, first, others, "column", remarks) else None


def _is_numbering(path: Path, cells: list[str], others: list[list[str]], what: str, remarks: list[str]) -> bool:
    """Whether a first row or column without a heading is a count, and not gains."""
    values = [parse_number(cell) or 0.0 for line in others for cell in line]
    if not _counts(cells) or all(value.is_integer() for value in values):
        return False
    shown = ", ".join(cells)
    if cells == ["0", "1"]:  # as is a source that is panned hard right
        remarks.append(f"the first {what} ({shown}) is taken as gains, so give it a heading if it only counts")
        return False
    if max(map(abs, values)) > 1:
        raise InputError(
            f"{path} is ambiguous: its first {what} ({shown}) may be gains or numbering; "
            f"write gains as {cells[0]}.0, or remove the numbering"
        )
    remarks.append(f"the first {what} ({shown}) is taken as numbering")
    return True


def _whole(cell: str) -> str:
    """Without the zeros that a column of floats is saved with."""
    return re.sub(r"^(\d+)[.,]0*$", r"\1", cell)


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _is_text(cells: list[str]) -> bool:
    """Titles, headers, labels and notes hold no number."""
    return all(parse_number(cell) is None for cell in cells)
