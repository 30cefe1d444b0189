"""Labelled spans of time, as Audacity labels or a table of start and end times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsep.io.labels.cues import Span, checked_span
from torchsep.io.labels.times import check_no_frames, parse_time
from torchsep.io.text import is_total, read_rows, read_text
from torchsep.runtime.errors import InputError

_HEADERS = {
    "start": re.compile(r"(start|begin|from|onset|in\b)", re.IGNORECASE),
    "end": re.compile(r"(end|stop|to\b|until|offset|out\b)", re.IGNORECASE),
    "duration": re.compile(r"(dur|length)", re.IGNORECASE),
}
_NAME_HEADER = re.compile(r"label|name|stem|source|speaker|talker|who|instrument", re.IGNORECASE)
_COUNTED = re.compile(r"(\b|_)(frame|sample)s?\b", re.IGNORECASE)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class LabelTable:
    rows: list[Row]  # the line number and the cells of each span
    spans: list[Span]  # (start, end) in seconds
    header: list[str]
    times: set[int]  # the columns that hold them
    points: int  # how many labels of a point in time were left out


def read_table(path: Path) -> LabelTable:
    for number, text in enumerate(read_text(path).split("\n"), 1):
        check_no_frames(path, number, text)
    # Audacity puts a label's frequency range on a line of its own.
    rows = [(line, cells) for line, cells in read_rows(path, parse_time, "\t;| ,-\N{EN DASH}") if cells[0] != "\\"]
    columns, header = dict[str, int](), list[str]()
    scale, had_text, first = 1.0, bool(rows), next((n for n, row in enumerate(rows) if _is_span(row[1])), len(rows))
    for _, cells in rows[:first]:
        named = {
            key: n for n, cell in reversed(list(enumerate(cells))) for key in _HEADERS if _HEADERS[key].match(cell)
        }
        if "start" in named and len(named) > 1:
            columns, header = named, cells
            if _COUNTED.search(title := cells[named["start"]]):
                raise InputError(
                    f"{path} counts {title!r} at a rate that it does not give; export the times in seconds"
                )
            scale = 1e-3 if re.search(r"(\b|_)(ms|millis)", cells[named["start"]], re.IGNORECASE) else 1.0
    rows = [row for row in rows[first:] if _is_span(row[1])]
    rows = [row for row in rows if not is_total(next(filter(None, row[1])))]
    if not rows:
        if had_text and not columns:
            raise InputError(f"{path} holds no spans; each line needs a start and an end time, as in 12.5,31")
        return LabelTable([], [], header, set(), 0)
    columns = columns or _guess_columns(path, [cells for _, cells in rows])
    timed: list[tuple[Row, Span]] = []
    for line, cells in rows:
        start, second = (_time_at(path, line, cells, columns[key]) * scale for key in ("start", _second(columns)))
        start, end = checked_span(path, f"line {line}", start, second if "end" in columns else start + second)
        timed += [((line, cells), (start, end))] * (end > start)
    if not timed:
        raise InputError(f"{path} holds only points in time; select a region for each label, from its start to its end")
    kept, spans = map(list, zip(*timed, strict=True))
    return LabelTable(kept, spans, header, set(columns.values()), len(rows) - len(timed))


def spans_by_name(path: Path) -> dict[str, list[Span]]:
    """Each label's spans, in the order in which the names first appear."""
    table, named = read_table(path), dict[str, list[Span]]()
    headed = [column for column, title in enumerate(table.header) if _NAME_HEADER.fullmatch(title)]
    for (line, cells), span in zip(table.rows, table.spans, strict=True):
        after = cells[max(table.times) + 1 :]
        before = [cell for n, cell in enumerate(cells) if n not in table.times and parse_time(cell) is None]
        words = cells[headed[0] : headed[0] + 1] if headed else after if any(after) else before
        if not (name := " ".join(" ".join(words).split())):
            raise InputError(f"{path}, line {line}: this span has no label; name the stem that sounds in it")
        named.setdefault(name, []).append(span)
    return named


def format_labels(spans: Mapping[str, Sequence[Span]]) -> str:
    """The text that Audacity imports as a label track: each name's spans in turn."""
    rows = ((start, end, " ".join(name.split())) for name, pairs in spans.items() for start, end in pairs)
    return "".join(f"{start:.6f}\t{end:.6f}\t{name}\n" for start, end, name in rows)


def _is_span(cells: list[str]) -> bool:
    """Titles, headers and notes hold no time, not even a mistyped one."""
    return any(parse_time(cell) is not None or re.fullmatch(r"\d+:[\d:.,]+", cell) for cell in cells)


def _second(columns: dict[str, int]) -> str:
    return "end" if "end" in columns else "duration"


def _guess_columns(path: Path, rows: list[list[str]]) -> dict[str, int]:
    """The first two columns with times, after any that numbers the rows."""
    timed = sorted({column for cells in rows for column, cell in enumerate(cells) if _is_span([cell])})
    counters = ([str(first + n) for n in range(len(rows))] for first in (0, 1))
    if len(timed) > 2 and [cells[0] for cells in rows] in counters and all(len(cells) > 2 for cells in rows):
        # A lone "0, 5, 1" may as well be a span with a number for its name.
        later = [parse_time(cell) for cell in rows[0][1:3]]
        timed = timed[1:] if None not in later and later == sorted(later, key=lambda time: time or 0) else timed
    elif len(timed) > 2 and len(rows) > 1 and _is_channel({"".join(cells[timed[0] :][:1]) for cells in rows}):
        raise InputError(
            f"{path} is ambiguous: column {timed[0] + 1} is the same in every row, and may be a channel or the start; "
            "add a header, such as file,channel,start,end"
        )
    return {"start": timed[0], "end": timed[1] if len(timed) > 1 else timed[0] + 1}


def _is_channel(cells: set[str]) -> bool:
    return len(cells) == 1 and cells <= {"0", "1", "2"}


def _time_at(path: Path, line: int, cells: list[str], column: int) -> float:
    cell = cells[column] if column < len(cells) else ""
    if (time := parse_time(cell)) is None:
        raise InputError(
            f"{path}, line {line}: {cell!r} is not a time; give a start and an end, in seconds or as mm:ss"
        )
    return time
