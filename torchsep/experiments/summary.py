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

from torchsep.experiments.study import Study
from torchsep.experiments.trials import Key, Trial, file_label
from torchsep.io.atomic import replacing
from torchsep.metrics import DetCurve, det_curve
from torchsep.runtime.errors import InputError

DET_PERCENTS = np.array([1, 2, 5, 10, 20, 40, 60, 80, 90])
MARKERS = "os^v"


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: dict[str, list[float]]

    def markdown(self) -> str:
        lines = [[_plain(cell) for cell in self.header], ["---"] * len(self.header)]
        lines += [
            [_plain(name), *("" if math.isnan(x) else f"{x:.2f}" for x in row)] for name, row in self.rows.items()
        ]
        return f"## {_plain(self.title)}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def summarise(
    study: Study, trials: Mapping[Key, Trial], measures: Sequence[str], folder: Path, note: str
) -> list[Table]:
    """Write table.md and plot.png, and return the tables."""
    header = ["method", *(label for label, _ in study.columns())]

    def means(measure: str, baseline: str | None = None) -> dict[str, list[float]]:
        def mean(condition: str, row: str) -> float:
            def scores(name: str) -> dict[int, float]:
                own = (r for r in trials.values() if (r.condition, r.row) == (condition, name))
                return {trial.mixture: trial.scores[measure] for trial in own if measure in trial.scores}

            own = scores(row)
            base = dict.fromkeys(own, 0.0) if baseline is None else scores(baseline)
            gains = [own[mixture] - base[mixture] for mixture in own if mixture in base]
            return sum(gains) / len(gains) if gains else math.nan

        return {row: [mean(condition, row) for condition in header[1:]] for row in study.rows if row != baseline}

    tables = [Table(name, header, means(name)) for name in measures if any(name in r.scores for r in trials.values())]
    if study.baseline and tables and len(study.rows) > 1:
        tables.insert(
            0, Table(f"{measures[0]}, gain over {study.baseline}", header, means(measures[0], study.baseline))
        )
    curves = _det_curves(study, trials, folder)
    if curves:
        tables.insert(
            0, Table("equal error rate, percent", ["method", "all"], {k: [100 * c.eer] for k, c in curves.items()})
        )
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
    labels, rows = table.header[1:], np.array(list(table.rows.values()))
    width = len(values) if lines else len(labels)
    figure = Figure((3 + 4.2 * (len(labels) // width) + 1.5 * (not lines), 5), layout="constrained")
    panels = figure.subplots(1, len(labels) // width, sharey=True, squeeze=False)[0]
    for panel, first in zip(panels, range(0, len(labels), width), strict=True):
        for number, (name, row) in enumerate(zip(table.rows, rows[:, first : first + width], strict=True)):
            if lines:
                panel.plot(row, marker=MARKERS[number // 10 % len(MARKERS)], label=name)
            else:
                panel.bar(np.arange(width) + 0.8 * ((number + 0.5) / len(rows) - 0.5), row, 0.8 / len(rows), label=name)
        panel.set_xticks(range(width), list(map(str, values)) if lines else labels)
        panel.set(title=labels[first].rpartition(", ")[0] if lines else "", xlabel=axis if lines else "")
        panel.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel(table.title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure


def _det_curves(study: Study, trials: Mapping[Key, Trial], folder: Path) -> dict[str, DetCurve]:
    """Each row's curve over all songs, from the scores that a detection task kept."""
    curves = {}
    for row in study.rows:
        paths = [folder / "detections" / f"{file_label(key)}.npz" for key, r in trials.items() if r.row == row]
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
