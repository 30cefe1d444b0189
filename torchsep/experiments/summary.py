"""An experiment's trials as tables and a plot."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from torchsep.config.overrides import Config
from torchsep.experiments.intervals import Interval, Results, verdict
from torchsep.experiments.study import Claim, Study
from torchsep.experiments.trials import file_label
from torchsep.io.atomic import replacing
from torchsep.metrics import DetCurve, det_curve
from torchsep.runtime.errors import InputError

DET_PERCENTS = np.array([1, 2, 5, 10, 20, 40, 60, 80, 90])
MARKERS = "os^v"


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
    """Write table.md and plot.png, and return the tables. After each figure comes the reach of its interval."""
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
    if tables:
        with matplotlib.rc_context({"text.parse_math": False}), replacing(folder / "plot.png") as file:
            figure = _plot_det(curves) if curves else _plot_table(study, tables[0])
            figure.suptitle(f"{study.title}\n{note}", fontsize="medium", wrap=True)
            figure.savefig(file, format="png", dpi=110)
    return tables


def _plot_table(study: Study, table: Table) -> Figure:
    """Lines over the last condition if it is a number, with a panel for each value of the others; otherwise bars."""
    axis, values = list(study.conditions.items())[-1] if study.conditions else ("", [])
    lines = len(values) > 1 and all(type(value) in (int, float) for value in values)
    labels, cells = table.header[1::2], np.array(list(table.rows.values()), float)
    rows, reaches = cells[:, ::2], np.nan_to_num(cells[:, 1::2])
    width = len(values) if lines else len(labels)
    figure = Figure((3 + 4.2 * (len(labels) // width) + 1.5 * (not lines), 5), layout="constrained")
    panels = figure.subplots(1, len(labels) // width, sharey=True, squeeze=False)[0]
    for panel, first in zip(panels, range(0, len(labels), width), strict=True):
        for number, (name, row) in enumerate(zip(table.rows, rows[:, first : first + width], strict=True)):
            shift, reach = (number + 0.5) / len(rows) - 0.5, reaches[number, first : first + width]
            if lines:
                marker = MARKERS[number // 10 % len(MARKERS)]
                panel.errorbar(np.arange(width) + 0.3 * shift, row, reach, elinewidth=0.6, marker=marker, label=name)
            else:
                panel.bar(np.arange(width) + 0.8 * shift, row, 0.8 / len(rows), yerr=reach, label=name)
        panel.set_xticks(range(width), list(map(str, values)) if lines else labels)
        panel.set(title=labels[first].rpartition(", ")[0] if lines else "", xlabel=axis if lines else "")
        panel.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel(table.title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure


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


def _plot_det(curves: Mapping[str, DetCurve]) -> Figure:
    """On normal-deviate axes, where Gaussian scores give straight lines."""
    figure, ticks = Figure((7, 6.5), layout="constrained"), ndtri(DET_PERCENTS / 100)
    panel = figure.subplots()
    panel.plot(ticks, -ticks, ":", color="grey", label="chance")
    for name, curve in curves.items():
        panel.plot(ndtri(curve.false_alarms.numpy()), ndtri(curve.misses.numpy()), label=f"{name}, EER {curve.eer:.0%}")
    limits = ticks[0], ticks[-1]
    panel.set(xlim=limits, ylim=limits, xlabel="vocal false alarms (%)", ylabel="vocal misses (%)")
    panel.set_xticks(ticks, list(map(str, DET_PERCENTS)))
    panel.set_yticks(ticks, list(map(str, DET_PERCENTS)))
    panel.grid(alpha=0.3)
    panel.legend()
    return figure


def _plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*|<>\[\]$&~]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
