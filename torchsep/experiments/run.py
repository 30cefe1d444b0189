"""Running a study into a folder of its own, from wherever an earlier run of it stopped."""

import contextlib
import dataclasses
import hashlib
import json
import platform
import time
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import yaml

import torchsep
from torchsep.config.method import make_method
from torchsep.config.overrides import Config
from torchsep.experiments.cases import Case, mixtures_at_once, run_cases
from torchsep.experiments.data import Data
from torchsep.experiments.intervals import Results
from torchsep.experiments.study import Study
from torchsep.experiments.summary import Table, summarise
from torchsep.experiments.tasks import TASKS
from torchsep.experiments.trials import Trial, read_trials, write_trials
from torchsep.io.atomic import replacing
from torchsep.io.claims import OutputClaim
from torchsep.kernels.parallel import in_batches
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import unknown_name
from torchsep.runtime.progress import tracking

# The scores are saved after each trial, unless that would take more than this share of the time.
SAVING_SHARE = 0.05
PACKAGES = ("torch", "torchaudio", "numpy", "scipy", "hydra-core", "pyroomacoustics")


@dataclass(frozen=True)
class StudyResult:
    folder: Path
    note: str
    tables: list[Table]
    scores: Results
    failures: int


class StudyFolder(NamedTuple):
    folder: Path
    study: Study  # with the conditions that the data sets
    data: Data
    description: Config


def place_of(
    name: str, study: Study, data_folder: Path | None, output: Path, parent: Path | None = None
) -> StudyFolder:
    """The folder is named after all that decides the scores, so a rerun finds it and other settings do not."""
    if study.task not in TASKS:
        raise unknown_name("task", study.task, TASKS)
    data = (
        Data(data_folder.resolve()) if data_folder else Data(output / f"synthesised-{study.seconds:g}s", study.seconds)
    )
    description = _describe(study := TASKS[study.task].fitted_to(study, data), data)
    identity = description | {
        "experiment": {
            key: setting for key, setting in (description["experiment"] | {"mixtures": None}).items() if key != "claims"
        },
        "versions": torchsep.__version__,
    }
    folder = (parent or output) / f"{name}-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:8]}"
    return StudyFolder(folder, study, data, description)


def run_study(
    name: str,
    study: Study,
    data_folder: Path | None,
    output: Path,
    parent: Path | None = None,
    known: Iterable[Trial] = (),
) -> StudyResult:
    """In a folder of the `parent`, which is by default the `output`. Trials that are `known` are not run."""
    pick_device(study.device)
    place = place_of(name, study, data_folder, output, parent)
    # Two jobs of a sweep may share a folder. The later then finds the other's scores.
    with OutputClaim(place.folder, wait=True):
        return _run_in(place, name, known)


def _run_in(place: StudyFolder, name: str, known: Iterable[Trial]) -> StudyResult:
    folder, study, data, description = place
    task = TASKS[study.task](study, data, folder)
    first_row = next(iter(study.rows))
    chosen = {label: task.choose(study.cell(condition, first_row)) for label, condition in study.columns()}
    rows = {label: [x for x in study.rows if task.suits(study.cell(where, x))] for label, where in study.columns()}
    trials = read_trials(folder / "scores.csv", task.measures) | {trial.key: trial for trial in known}
    with replacing(folder / "config.yaml") as file:
        file.write(yaml.safe_dump(description, sort_keys=False, allow_unicode=True).encode(errors="backslashreplace"))

    due_at = 0.0

    def save() -> None:
        nonlocal due_at
        began = time.monotonic()
        write_trials(folder / "scores.csv", trials.values(), task.measures)
        due_at = began + (time.monotonic() - began) / SAVING_SHARE

    def keep(trial: Trial) -> None:
        trials[trial.key] = trial
        if time.monotonic() >= due_at:
            save()

    def case(label: str, index: int) -> Case:
        files = "; ".join(
            str(path.relative_to(data.root) if path.is_relative_to(data.root) else path)
            for path in chosen[label][index]
        )
        blanks = (Trial(label, index, row, files) for row in rows[label])
        due = {x.row: x for x in blanks if not (old := trials.get(x.key)) or old.error or old.files != files}
        return Case(index, chosen[label][index], due)

    batches = [
        (condition, cases)
        for label, condition in study.columns()
        for cases in in_batches((case(label, n) for n in range(len(chosen[label]))), mixtures_at_once(task, condition))
    ]
    wanted = {(label, index) for label, mixtures in chosen.items() for index in range(len(mixtures))}
    with tracking(name, len(wanted), "auto") as progress, contextlib.ExitStack() as stack:
        stack.callback(save)
        # Every condition gets its first batch before any gets a second, so a short run already fills the table.
        for condition, cases in sorted(batches, key=lambda batch: batch[1][0].index):
            run_cases(task, condition, cases, keep)
            for _ in cases:
                progress.tick()
    shown = {key: trial for key, trial in trials.items() if key[:2] in wanted}
    failures = sum(bool(trial.error) for trial in shown.values())
    origin = (
        "SYNTHESISED sources, since no data=DIR was given" if data.synthesised else f"recordings in {data.root.name}"
    )
    note = f"{'Medians' if task.median else 'Means'} over up to {max(map(len, chosen.values()))} "
    note += f"{task.trials} per condition, of {origin}, each with its 95% confidence interval."
    note += f" {failures} of {len(shown)} runs failed and are left out: see scores.csv." if failures else ""
    scores = Results(study, list(shown.values()), task.median)
    return StudyResult(folder, note, summarise(scores, task.measures, folder, note), scores, failures)


def _describe(study: Study, data: Data) -> Config:
    """The resolved config, with each row's stack as in the first condition, and the versions that ran it."""
    methods = {}
    for row in study.rows:
        setup = study.cell(study.columns()[0][1], row)
        methods[row] = "auto" if setup.method == "auto" else make_method(setup.method, setup.overrides or ()).config
    versions = {"torchsep": torchsep.__version__, "python": platform.python_version()}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    origin = "synthesised" if data.synthesised else str(data.root)
    description = {"data": origin, "experiment": dataclasses.asdict(study), "methods": methods, "versions": versions}
    return dict(json.loads(json.dumps(description)))
