"""scores.csv: one line for each mixture and row. It is also what an interrupted run continues from."""

import csv
import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torchsep.io.atomic import replacing
from torchsep.io.text import parse_number, read_text
from torchsep.runtime.errors import InputError

Key = tuple[str, int, str]
KEY_COLUMNS = ("condition", "mixture", "row")
# A spreadsheet would run a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class Trial:
    condition: str
    mixture: int
    row: str
    files: str
    scores: dict[str, float] = field(default_factory=dict)
    error: str = ""

    @property
    def key(self) -> Key:
        return self.condition, self.mixture, self.row


def file_label(key: Key) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:12]


def write_trials(
    path: Path, trials: Iterable[Trial], measures: Sequence[str], swept: Mapping[str, Mapping[str, str]] | None = None
) -> None:
    """`swept` has further columns, and their values in each condition."""
    keys = list(next(iter(swept.values()))) if swept else []
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow([*KEY_COLUMNS, *keys, *measures, "files", "error"])
    for trial in trials:
        scores = [f"{trial.scores[name]:.4f}" if name in trial.scores else "" for name in measures]
        values = [
            x if parse_number(x) is not None else _as_text(x) for x in (swept or {}).get(trial.condition, {}).values()
        ]
        words = [_as_text(word) for word in (trial.condition, trial.row, trial.files, trial.error)]
        table.writerow([words[0], trial.mixture, words[1], *values, *scores, *words[2:]])
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def read_trials(path: Path, measures: Sequence[str]) -> dict[Key, Trial]:
    """What an earlier run wrote, if there was one."""
    if not path.exists():
        return {}
    lines = read_text(path, most_mb=256).splitlines(keepends=True)
    delimiter = max(",;\t", key=lines[0].count) if lines else ","
    table, trials = csv.DictReader(lines, delimiter=delimiter, restval="", skipinitialspace=True), []
    try:
        table.fieldnames = [name.strip().lower() for name in table.fieldnames or ()]
        for line in table:
            if not any(line[name].strip() for name in KEY_COLUMNS):
                continue
            words = {name: line[name].strip().removeprefix("'") for name in ("condition", "row", "files", "error")}
            scores = {name: _number(line[name]) for name in measures if line[name] != ""}
            trials.append(Trial(mixture=int(line["mixture"]), scores=scores, **words))
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(
            f"{path}, line {table.line_num}, is not as the experiment wrote it; mend it or move it"
        ) from None
    return {trial.key: trial for trial in trials}


def _number(cell: str) -> float:
    return number if (number := parse_number(cell)) is not None else float(cell)


def _as_text(word: str) -> str:
    return f"'{word}" if word.startswith(FORMULA_STARTS) else word
