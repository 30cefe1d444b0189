"""Text and tables as editors and spreadsheets really save them."""

import codecs
import csv
import re
from collections.abc import Callable
from pathlib import Path

from torchsep.runtime.errors import InputError, one_line

# A day of talk, with a line for each word, takes about 10.
MOST_MB = 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*#(?![,;]|N/A|[A-Z/0]+[!?])")  # but not a column's header, or a spreadsheet's error value
_CLOSING = re.compile(r'[^"]*[^"\t;|, ]"([\t;|, ]|$)')
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


def read_text(path: Path, most_mb: int = MOST_MB) -> str:
    """A file's text with plain newlines, whatever its byte-order mark or line ends."""
    try:
        with path.open("rb") as file:
            data = file.read((most_mb << 20) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {one_line(error)}") from None
    if len(data) > most_mb << 20:
        raise InputError(
            f"{path} is larger than {most_mb} MB, the limit for such a text; check that it is the right file"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = (decode(data) if encoding == "utf-8" else data.decode(encoding, "replace")).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes) -> str:
    """As UTF-8, or else in Windows's Western code page. Every legacy one spells numbers and keys alike."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def parse_number(cell: str) -> float | None:
    """A number with a decimal point or comma, or None."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def is_total(cell: str) -> bool:
    """Whether it heads a row or column of sums, as a spreadsheet adds them."""
    return bool(_TOTAL.fullmatch(cell))


def read_rows(
    path: Path,
    parse: Callable[[str], float | None] = parse_number,
    delimiters: str = "\t;| ,",
    quoted_breaks: bool = False,
) -> list[tuple[int, list[str]]]:
    """A table's line numbers and trimmed cells, without empty rows, `#` comments and empty cells at a row's end.

    With `quoted_breaks`, a cell in quotes may go on in the next line, as in a spreadsheet's wrapped heading.
    """
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    lines = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    if quoted_breaks:
        lines = _joined(lines)

    def split(delimiter: str) -> list[tuple[int, list[str]]]:
        rows = []
        for number, line in lines:
            try:
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {one_line(error)}; save the table as CSV") from None
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((number, cells))
        return rows

    # The right delimiter leaves the fewest digits outside numbers. In a tie, as for "0,5;0,7", commas come last.
    return min((split(delimiter) for delimiter in delimiters), key=lambda rows: _misfit(rows, parse))


def _joined(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Quotes that are open at the end of a line take in the next, if the first quote there ends a cell."""
    rows, inside = list[tuple[int, list[str]]](), False
    for number, line in lines:
        if inside and _CLOSING.match(line):
            rows[-1][1].append(line)
            inside = line.count('"') % 2 == 0
        else:
            rows.append((number, [line]))
            inside = line.count('"') % 2 == 1
    return [(number, " ".join(parts)) for number, parts in rows]


def _misfit(rows: list[tuple[int, list[str]]], parse: Callable[[str], float | None]) -> tuple[bool, int]:
    one_column = all(len(cells) == 1 for _, cells in rows)
    stray = "".join(cell for _, cells in rows for cell in cells if parse(cell) is None)
    return one_column, sum(character.isdigit() for character in stray)
