"""The jobs of a sweep: running once what they have in common, and one table of them all."""

import hashlib
import itertools
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchsep.experiments.intervals import Results
from torchsep.experiments.run import StudyResult, place_of, run_study
from torchsep.experiments.study import Study
from torchsep.experiments.summary import summarise
from torchsep.experiments.tasks import TASKS
from torchsep.experiments.trials import Trial, read_trials, write_trials

FOLDER = "sweeps"
# Jobs that differ in these have other rows, so the rows of one table tell them apart.
OF_ROWS = ("stack", "methods", "experiment")


class SweepJob(NamedTuple):
    overrides: Sequence[str]
    study: Study


def run_job(name: str, study: Study, data: Path | None, output: Path) -> StudyResult:
    """Rows that the job's settings do not touch run as studies of their own, which its siblings then find done."""
    bare, known = replace(study, settings=None), list[Trial]()
    alike = [row for row in study.rows if all(study.cell(x, row) == bare.cell(x, row) for _, x in study.columns())]
    others = [row for row in alike if row != study.baseline and study.settings]
    for rows in filter(None, ([row for row in alike if row == study.baseline], others)):
        part = replace(bare, rows={row: study.rows[row] for row in rows}, baseline=None, claims=None)
        shared = run_study(name, part, data, output, output / FOLDER / "shared")
        known += shared.scores.trials
        if (detections := shared.folder / "detections").is_dir():
            shutil.copytree(
                detections, place_of(name, study, data, output).folder / detections.name, dirs_exist_ok=True
            )
    return run_study(name, study, data, output, known=known)


def summarise_sweep(name: str, jobs: Sequence[SweepJob], data: Path | None, output: Path) -> StudyResult:
    """The swept keys become further conditions, and columns of scores.csv."""
    settings = [dict(_setting(override) for override in job.overrides) for job in jobs]
    values = {key: list(dict.fromkeys(each[key] for each in settings)) for key in settings[0] if key not in OF_ROWS}
    swept = {key: list(map(_parsed, texts)) for key, texts in values.items() if len(texts) > 1}
    places = [place_of(name, job.study, data, output) for job in jobs]
    first, task = places[0].study, TASKS[places[0].study.task]
    conditions = {
        key: list(dict.fromkeys(itertools.chain(*(place.study.conditions[key] for place in places))))
        for key in first.conditions
    }
    own = {key: listed for key, listed in swept.items() if not key.startswith("experiment.conditions.")}
    rows = {row: setup for place in places for row, setup in place.study.rows.items()}
    whole = replace(first, conditions=conditions | own, rows=rows, claims=None)
    labels = {repr(condition): label for label, condition in whole.columns()}
    trials, columns = dict[Any, Trial](), dict[str, Mapping[str, Any]]()
    for place, each in zip(places, settings, strict=True):
        wider = {label: x | {key: _parsed(each[key]) for key in own} for label, x in place.study.columns()}
        for trial in read_trials(place.folder / "scores.csv", task.measures).values():
            if trial.mixture < place.study.mixtures and trial.condition in wider:
                moved = replace(trial, condition=labels[repr(wider[trial.condition])])
                trials[moved.key], columns[moved.condition] = moved, {key: each[key] for key in swept}
    digest = hashlib.sha256(repr([place.folder.name for place in places]).encode()).hexdigest()[:8]
    folder, scores = output / FOLDER / f"{name}-{digest}", Results(whole, list(trials.values()), task.median)
    write_trials(folder / "scores.csv", scores.trials, task.measures, columns)
    note = f"{len(jobs)} jobs. {'Medians' if task.median else 'Means'}, each with its 95% confidence interval."
    note += " The sources are SYNTHESISED, since no data=DIR was given." * (data is None)
    failures = sum(bool(trial.error) for trial in scores.trials)
    return StudyResult(folder, note, summarise(scores, task.measures, folder, note), scores, failures)


def _setting(override: str) -> tuple[str, str]:
    key, _, value = override.partition("=")
    return key.lstrip("+").removeprefix("set."), value


def _parsed(text: str) -> int | float | str:
    """Numbers are plotted as lines."""
    try:
        value = yaml.safe_load(text)
    except yaml.YAMLError:
        return text
    return value if type(value) in (int, float) else text
