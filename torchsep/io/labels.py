"""The spans in which a voice sings, as Audacity labels or a table of start and end times."""

import re
from pathlib import Path

from torchsep.io.text import parse_number, read_rows
from torchsep.runtime.errors import InputError

_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]?\d(?:[.,]\d*)?)")
_UNIT = re.compile(r"\s*(s|secs?|seconds?)$", re.IGNORECASE)
_NOT_SUNG = re.compile(r"no(n|t)?[ _-]?(vocals?|voice|sing(ing)?|sung)|instrumental|music|silence", re.IGNORECASE)
_HEADERS = {
    "start": re.compile(r"(start|begin|from|onset|in\b)", re.IGNORECASE),
    "end": re.compile(r"(end|stop|to\b|until|offset|out\b)", re.IGNORECASE),
    "duration": re.compile(r"(dur|length)", re.IGNORECASE),
}


def read_labels(path: Path) -> list[tuple[float, float]]:
    """(start, end) in seconds. Point labels, and spans labelled as not sung, are left out."""
    # Audacity puts a label's frequency range on a line of its own.
    rows = [(line, cells) for line, cells in read_rows(path, parse_time, "\t;| ,-\N{EN DASH}") if cells[0] != "\\"]
    columns: dict[str, int] = {}
    scale, had_text = 1.0, bool(rows)
    while rows and not _is_span(rows[0][1]):
        cells = rows.pop(0)[1]
        named = {
            key: n for n, cell in reversed(list(enumerate(cells))) for key in _HEADERS if _HEADERS[key].match(cell)
        }
        if "start" in named and len(named) > 1:
            columns = named
            scale = 1e-3 if re.search(r"(\b|_)(ms|millis)", cells[named["start"]], re.IGNORECASE) else 1.0
    while rows and not _is_span(rows[-1][1]):
        rows.pop()
    if not rows:
        if had_text and not columns:
            raise InputError(f"{path} holds no spans; each line needs a start and an end time, as in 12.5,31")
        return []
    columns = columns or _guess_columns([cells for _, cells in rows])
    spans, points = [], 0
    for line, cells in rows:
        if not _is_span(cells) or next(filter(None, cells)).lower().rstrip(":") in ("total", "sum"):
            continue
        start, second = (_time_at(path, line, cells, columns[key]) * scale for key in ("start", _second(columns)))
        end = second if "end" in columns else start + second
        if start < 0 or end < start:
            raise InputError(f"{path}, line {line}: a span cannot run from {start:g} s to {end:g} s; correct its times")
        points += end == start
        if end > start and not any(_NOT_SUNG.fullmatch(cell) for cell in cells):
            spans.append((start, end))
    if points and not spans:
        raise InputError(f"{path} holds only points in time; select a region for each label, from its start to its end")
    return spans


def format_labels(spans: list[tuple[float, float]]) -> str:
    """The text that Audacity imports as a label track."""
    return "".join(f"{start:.6f}\t{end:.6f}\tvoice\n" for start, end in spans)


def parse_time(cell: str) -> float | None:
    """Seconds, from a number or from [h:]mm:ss, with a decimal point or comma."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    return parse_number(_UNIT.sub("", cell))


def _is_span(cells: list[str]) -> bool:
    """Titles, headers and notes hold no time, not even a mistyped one."""
    return any(parse_time(cell) is not None or re.fullmatch(r"\d+:[\d:.,]+", cell) for cell in cells)


def _second(columns: dict[str, int]) -> str:
    return "end" if "end" in columns else "duration"


def _guess_columns(rows: list[list[str]]) -> dict[str, int]:
    """The first two columns with times, after any that numbers the rows."""
    timed = sorted({column for cells in rows for column, cell in enumerate(cells) if _is_span([cell])})
    counters = ([str(first + n) for n in range(len(rows))] for first in (0, 1))
    if len(timed) > 2 and [cells[0] for cells in rows] in counters and all(len(cells) > 2 for cells in rows):
        # A lone "0, 5, 1" may as well be a span with a number for its name.
        later = [parse_time(cell) for cell in rows[0][1:3]]
        timed = timed[1:] if None not in later and later == sorted(later, key=lambda time: time or 0) else timed
    return {"start": timed[0], "end": timed[1] if len(timed) > 1 else timed[0] + 1}


def _time_at(path: Path, line: int, cells: list[str], column: int) -> float:
    cell = cells[column] if column < len(cells) else ""
    if (time := parse_time(cell)) is None:
        raise InputError(
            f"{path}, line {line}: {cell!r} is not a time; give a start and an end, in seconds or as mm:ss"
        )
    return time
