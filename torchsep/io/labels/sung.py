"""Which of a song's labels say that the voice sings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torchsep.io.labels.cues import Span, TimedCue
from torchsep.io.labels.sections import says_sung, yes_or_no
from torchsep.io.labels.tables import Row, read_table
from torchsep.io.labels.times import parse_time
from torchsep.io.text import parse_number
from torchsep.runtime.errors import InputError

_ROW_NUMBERS = re.compile(r"#|no\.?|nr\.?|number|index|id|row|unnamed: 0", re.IGNORECASE)
MOST_NAMED, MOST_COLUMNS = 6, 64


@dataclass(frozen=True)
class Labels:
    spans: list[Span]  # of those that are sung
    reading: str  # how they were told from the others, in words


def of_cues(cues: list[TimedCue]) -> Labels:
    """A cue of nothing but signs, such as a musical note, stands for music without words."""
    unsung = [
        [text for text in (cue.speaker, cue.label) if says_sung(text) is False or re.fullmatch(r"\W+", text)]
        for cue in cues
    ]
    spans = sorted({(cue.start, cue.end) for cue, reasons in zip(cues, unsung, strict=True) if not reasons})
    return _described(spans, _not_sung(reasons[0] for reasons in unsung if reasons))


def parse_labels(path: Path) -> Labels:
    """Of a table. Point labels, and spans labelled as not sung, are left out."""
    if not (table := read_table(path)).rows:
        return Labels([], "no singing")
    sung, how = _sung(path, table.rows, table.header, table.times)
    spans = [span for span, is_sung in zip(table.spans, sung, strict=True) if is_sung]
    return _described(spans, how, f"{table.points} point labels left out" * bool(table.points))


def _described(spans: list[Span], *remarks: str) -> Labels:
    count = f"{len(spans)} sung span{'s' * (len(spans) != 1)} of {sum(end - start for start, end in spans):g} s in all"
    return Labels(spans, "; ".join(filter(None, [count, *remarks])))


def _not_sung(labels: Iterable[str]) -> str:
    if not (unsung := list(dict.fromkeys(labels))):
        return "every span is taken as sung"
    more = f" and {len(unsung) - MOST_NAMED} more" * (len(unsung) > MOST_NAMED)
    return f"not sung: {', '.join(map(repr, unsung[:MOST_NAMED]))}{more}"


def _sung(path: Path, rows: list[Row], header: list[str], times: set[int]) -> tuple[list[bool], str]:
    """By a column of yes and no if there is one, or else by the labels' words."""
    flags: list[tuple[str, list[bool]]] = []
    unnamed = []
    for column in sorted(set(range(min(MOST_COLUMNS, max(len(header), *(len(row) for _, row in rows))))) - times):
        title, cells = "".join(header[column : column + 1]), ["".join(row[column : column + 1]) for _, row in rows]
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
        return list(map(join, zip(*(flagged for _, flagged in flags), strict=True))), f"by its column {titles}"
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
        {says_sung(cell) for cell in (cells if header else [name])}
        for name, (_, cells) in zip(names, rows, strict=True)
    ]
    sung = [
        says_sung(name) is not False and (True in verdict or False not in verdict)
        for name, verdict in zip(names, verdicts, strict=True)
    ]
    return sung, _not_sung(name for name, is_sung in zip(names, sung, strict=True) if not is_sung)
