"""The plots of an experiment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import ndtri

from torchsep.experiments.intervals import Results
from torchsep.experiments.study import Study
from torchsep.metrics import DetCurve

DET_PERCENTS = np.array([1, 2, 5, 10, 20, 40, 60, 80, 90])
MARKERS = "os^v"


def plot_table(study: Study, title: str, header: Sequence[str], figures: Mapping[str, Sequence[Any]]) -> Figure:
    """Lines over the last condition if it is a number, with a panel for each value of the others; otherwise bars."""
    axis, values = list(study.conditions.items())[-1] if study.conditions else ("", [])
    lines = len(values) > 1 and all(type(value) in (int, float) for value in values)
    labels, cells = header[1::2], np.array(list(figures.values()), float)
    rows, reaches = cells[:, ::2], np.nan_to_num(cells[:, 1::2])
    width = len(values) if lines else len(labels)
    figure = Figure((3 + 4.2 * (len(labels) // width) + 1.5 * (not lines), 5), layout="constrained")
    panels = figure.subplots(1, len(labels) // width, sharey=True, squeeze=False)[0]
    for panel, first in zip(panels, range(0, len(labels), width), strict=True):
        for number, (name, row) in enumerate(zip(figures, rows[:, first : first + width], strict=True)):
            shift, reach = (number + 0.5) / len(rows) - 0.5, reaches[number, first : first + width]
            if lines:
                marker = MARKERS[number // 10 % len(MARKERS)]
                panel.errorbar(np.arange(width) + 0.3 * shift, row, reach, elinewidth=0.6, marker=marker, label=name)
            else:
                panel.bar(np.arange(width) + 0.8 * shift, row, 0.8 / len(rows), yerr=reach, label=name)
        panel.set_xticks(range(width), list(map(str, values)) if lines else labels)
        panel.set(title=labels[first].rpartition(", ")[0] if lines else "", xlabel=axis if lines else "")
        panel.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure


def plot_against_time(scores: Results, measure: str) -> Figure:
    figure, rows = Figure((9, 5.5), layout="constrained"), scores.study.rows
    points = {
        label: {
            row: (scores.average(row, "seconds", where).centre, *scores.average(row, measure, where)[:2])
            for row in rows
        }
        for label, where in scores.study.columns()
    }
    draw_against_time(panel := figure.subplots(), points, measure)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure


def draw_against_time(panel: Axes, points: Mapping[str, Mapping[str, Sequence[float]]], measure: str) -> None:
    """From each condition's seconds, score and its interval's reach, by method. A line joins a condition."""
    for label, methods in points.items():
        if known := sorted((x, y) for x, y, _ in methods.values() if np.isfinite(x + y)):
            panel.plot(*zip(*known, strict=True), color="lightgrey", zorder=0)
            panel.annotate(label, known[-1], (0, 7), textcoords="offset points", ha="right", fontsize="small")
    for number, method in enumerate(next(iter(points.values()))):
        seconds, means, reaches = np.transpose([methods[method] for methods in points.values()])
        panel.errorbar(seconds, means, reaches, fmt=MARKERS[number % len(MARKERS)], elinewidth=0.6, label=method)
    panel.set(xscale="log", xlabel="seconds", ylabel=measure)
    # The usual labels of a log axis are TeX, which is switched off so that users' names stay text.
    panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    panel.grid(alpha=0.3)


def plot_det(curves: Mapping[str, DetCurve]) -> Figure:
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
