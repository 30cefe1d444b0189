"""An experiment's trials as tables, and the files that hold them."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from torchsep.config.overrides import Config
from torchsep.experiments.intervals import Interval, Results, verdict
from torchsep.experiments.plots import plot_against_time, plot_det, plot_table
from torchsep.experiments.study import Claim
from torchsep.experiments.trials import file_label
from torchsep.io.atomic import replacing
from torchsep.metrics import DetCurve, det_curve
from torchsep.runtime.errors import InputError


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: Mapping[str, Sequence[float | str]]

    def markdown(self) -> str:
        return f"## {_plain(self.title)}\n\n{self.lines()}"

    def lines(self) -> str:
        """The Markdown table alone."""
        lines = [[_plain(cell) for cell in self.header], ["---"] * len(self.header)]
        for name, row in self.rows.items():
            cells = (_plain(x) if isinstance(x, str) else "" if math.isnan(x) else f"{x:.2f}" for x in row)
            lines.append([_plain(name), *cells])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def claims_table(runs: Sequence[tuple[Results, str]], compact: bool = False) -> Table:
    """Of the claims whose rows and conditions were run, each run by its measure.

    If `compact`, a difference and the reach of its interval share a cell.
    """
    rows: dict[str, list[float | str]] = {}
    for scores, measure in runs:
        for claim in scores.study.claims or ():
            if (found := scores.difference(claim, measure)).size:
                cells: list[float | str] = [found.shown(2)] if compact else [found.centre, found.reach]
                rows[claim.says] = [*cells, str(found.size), verdict(claim, found)]
    header = ["claim", "difference", *["+-"] * (not compact), "pairs", "verdict"]
    return Table("claims, by paired differences", header, rows)


def summarise(scores: Results, measures: Sequence[str], folder: Path, note: str) -> list[Table]:
    """Write table.md and the plots, and return the tables. After each figure comes the reach of its interval."""
    study, header = scores.study, ["method", *(cell for label, _ in scores.study.columns() for cell in (label, "+-"))]

    def table(measure: str, baseline: str | None = None) -> Table:
        def cell(row: str, where: Config) -> Interval:
            if baseline is None:
                return scores.average(row, measure, where)
            return scores.difference(Claim("", row, baseline, where=where), measure)

        scored = [trial for trial in scores.trials if trial.scores]
        others = {scored_trial.row for scored_trial in scored} - {
            scored_trial.row for scored_trial in scored if measure in scored_trial.scores
        }
        rows = {
            row: [value for _, where in study.columns() for value in cell(row, where)[:2]]
            for row in study.rows
            if row != baseline and row not in others
        }
        return Table(f"{measure}, gain over {baseline}" if baseline else measure, header, rows)

    tables = [table(name) for name in measures if any(name in trial.scores for trial in scores.trials)]
    if study.baseline and tables and len(study.rows) > 1:
        tables.insert(0, table(measures[0], study.baseline))
    if curves := det_curves(scores, folder):
        rates = {name: [100 * curve.eer] for name, curve in curves.items()}
        tables.insert(0, Table("equal error rate, percent", ["method", "all"], rates))
    if (claims := claims_table([(scores, measures[0])])).rows:
        tables.append(claims)
    with replacing(folder / "table.md") as file:
        parts = [f"# {_plain(study.title)}\n\n{_plain(note)}\n", *(table.markdown() for table in tables)]
        file.write("\n".join(parts).encode(errors="backslashreplace"))
    with matplotlib.rc_context({"text.parse_math": False}):
        if tables:
            first = tables[0]
            figure = plot_det(curves) if curves else plot_table(study, first.title, first.header, first.rows)
            _save(figure, f"{study.title}\n{note}", folder / "plot.png")
        if any("seconds" in trial.scores for trial in scores.trials):
            _save(plot_against_time(scores, measures[0]), f"{study.title}\n{note}", folder / "time.png")
    return tables


def _save(figure: Figure, title: str, path: Path) -> None:
    figure.suptitle(title, fontsize="medium", wrap=True)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)


def det_curves(scores: Results, folder: Path) -> dict[str, DetCurve]:
    """Each row's curve over all songs, from the scores that a detection task kept."""
    curves = {}
    for row in scores.study.rows:
        paths = [
            folder / "detections" / f"{file_label(candidate.key)}.npz"
            for candidate in scores.trials
            if candidate.row == row
        ]
        songs = [dict(np.load(path)) for path in paths if path.exists()]
        with contextlib.suppress(InputError):
            curves[row] = det_curve([song["scores"] for song in songs], [song["spans"].tolist() for song in songs])
    return curves


def _plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*|<>\[\]$&~]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
