"""The spans in which a voice sings, as Audacity labels or a table of start and end times."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from torchsep.io.sections import says_sung, yes_or_no
from torchsep.io.text import parse_number, read_rows
from torchsep.runtime.errors import InputError

_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]?\d(?:[.,]\d*)?)")
_UNIT = re.compile(r"\s?(s|secs?|seconds?)$", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"#|no\.?|nr\.?|number|index|id|row|unnamed: 0", re.IGNORECASE)
_HEADERS = {
    "start": re.compile(r"(start|begin|from|onset|in\b)", re.IGNORECASE),
    "end": re.compile(r"(end|stop|to\b|until|offset|out\b)", re.IGNORECASE),
    "duration": re.compile(r"(dur|length)", re.IGNORECASE),
}


Row = tuple[int, list[str]]
MOST_NAMED, MOST_COLUMNS = 6, 64


@dataclass(frozen=True)
class Labels:
    spans: list[tuple[float, float]]  # (start, end) in seconds, of those that are sung
    reading: str  # how they were told from the others, in words


def read_labels(path: Path) -> list[tuple[float, float]]:
    """(start, end) in seconds. Point labels, and spans labelled as not sung, are left out."""
    return parse_labels(path).spans


def parse_labels(path: Path) -> Labels:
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
            scale = 1e-3 if re.search(r"(\b|_)(ms|millis)", cells[named["start"]], re.IGNORECASE) else 1.0
    rows = [row for row in rows[first:] if _is_span(row[1])]
    rows = [row for row in rows if next(filter(None, row[1])).lower().rstrip(":") not in ("total", "sum")]
    if not rows:
        if had_text and not columns:
            raise InputError(f"{path} holds no spans; each line needs a start and an end time, as in 12.5,31")
        return Labels([], "no singing")
    columns = columns or _guess_columns([cells for _, cells in rows])
    timed: list[tuple[Row, tuple[float, float]]] = []
    for line, cells in rows:
        start, second = (_time_at(path, line, cells, columns[key]) * scale for key in ("start", _second(columns)))
        end = second if "end" in columns else start + second
        if not 0 <= start <= end < math.inf:
            raise InputError(f"{path}, line {line}: a span cannot run from {start:g} s to {end:g} s; correct its times")
        timed += [((line, cells), (start, end))] * (end > start)
    if not timed:
        raise InputError(f"{path} holds only points in time; select a region for each label, from its start to its end")
    sung, how = _sung(path, [row for row, _ in timed], header, set(columns.values()))
    spans = [span for (_, span), own in zip(timed, sung, strict=True) if own]
    seconds, points = sum(end - start for start, end in spans), len(rows) - len(timed)
    count = f"{len(spans)} sung span{'s' * (len(spans) != 1)} of {seconds:g} s in all"
    return Labels(spans, "; ".join(filter(None, [count, how, f"{points} point labels left out" * bool(points)])))


def _sung(path: Path, rows: list[Row], header: list[str], times: set[int]) -> tuple[list[bool], str]:
    """By a column of yes and no if there is one, or else by the labels' words."""
    flags: list[tuple[str, list[bool]]] = []
    unnamed = []
    for column in sorted(set(range(min(MOST_COLUMNS, max(len(header), *(len(own) for _, own in rows))))) - times):
        title, cells = "".join(header[column : column + 1]), ["".join(own[column : column + 1]) for _, own in rows]
        answers, meaning = [yes_or_no(cell) for cell in cells], says_sung(title)
        odd = [n for n, cell in enumerate(cells) if cell and answers[n] is None]
        if meaning is not None and (len(odd) < sum(map(bool, cells)) or any(parse_number(cells[n]) for n in odd)):
            for n in odd:
                raise InputError(f"{path}, line {rows[n][0]}: {cells[n]!r} under {title!r} is neither yes nor no")
            flags.append((title, [bool(answer) == meaning for answer in answers]))
        elif not odd and False in answers and not _ROW_NUMBERS.fullmatch(title) and (title or column > min(times)):
            unnamed.append((column, title, cells))
    # A column for the voice outranks one for the music, since both may sound at once.
    if flags := [flag for flag in flags if says_sung(flag[0])] or flags:
        join = any if says_sung(flags[0][0]) else all
        titles = " and ".join(repr(title) for title, _ in flags)
        return list(map(join, zip(*(own for _, own in flags), strict=True))), f"by its column {titles}"
    for column, title, cells in unnamed:
        if title or len(unnamed) > 1 or cells in (["0"], ["0", "1"]) or not all(cells):
            raise InputError(
                f"{path} is ambiguous: column {title or column + 1!r} holds yes and no, which may or may not say when "
                "the voice sings; head it 'vocal' under a header such as start,end,vocal, or remove it"
            )
        return [bool(yes_or_no(cell)) for cell in cells], f"by the yes and no in its column {column + 1}"
    names = [" ".join(cell for cell in cells if cell and parse_time(cell) is None) for _, cells in rows]
    # A note in another column does not undo a label.
    verdicts = [
        {says_sung(own) for own in (cells if header else [name])} for name, (_, cells) in zip(names, rows, strict=True)
    ]
    sung = [
        says_sung(name) is not False and (True in own or False not in own)
        for name, own in zip(names, verdicts, strict=True)
    ]
    unsung = list(dict.fromkeys(name for name, own in zip(names, sung, strict=True) if not own))
    listed = ", ".join(map(repr, unsung[:MOST_NAMED])) + f" and {len(unsung) - MOST_NAMED} more" * (
        len(unsung) > MOST_NAMED
    )
    return sung, f"not sung: {listed}" if unsung else "every span is taken as sung"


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
