"""Running a study into a folder of its own, from wherever an earlier run of it stopped."""

import contextlib
import dataclasses
import hashlib
import json
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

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

PACKAGES = ("torch", "torchaudio", "numpy", "scipy", "hydra-core", "pyroomacoustics")


@dataclass(frozen=True)
class StudyResult:
    folder: Path
    note: str
    tables: list[Table]
    scores: Results
    failures: int


def run_study(name: str, study: Study, data_folder: Path | None, output: Path) -> StudyResult:
    """The folder is named after all that decides the scores, so a rerun finds it and other settings do not."""
    pick_device(study.device)
    if study.task not in TASKS:
        raise unknown_name("task", study.task, TASKS)
    data = (
        Data(data_folder.resolve()) if data_folder else Data(output / f"synthesised-{study.seconds:g}s", study.seconds)
    )
    description = _describe(study, data)
    identity = description | {
        "experiment": {
            key: setting for key, setting in (description["experiment"] | {"mixtures": None}).items() if key != "claims"
        },
        "versions": torchsep.__version__,
    }
    folder = output / f"{name}-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:8]}"
    # Two jobs of a sweep may share a folder. The later then finds the other's scores.
    with OutputClaim(folder, wait=True):
        return _run_in(folder, name, study, data, description)


def _run_in(folder: Path, name: str, study: Study, data: Data, description: Config) -> StudyResult:
    task = TASKS[study.task](study, data, folder)
    first_row = next(iter(study.rows))
    chosen = {label: task.choose(study.cell(condition, first_row)) for label, condition in study.columns()}
    trials = read_trials(folder / "scores.csv", task.measures)
    with replacing(folder / "config.yaml") as file:
        file.write(yaml.safe_dump(description, sort_keys=False, allow_unicode=True).encode(errors="backslashreplace"))

    def keep(trial: Trial) -> None:
        trials[trial.key] = trial
        write_trials(folder / "scores.csv", trials.values(), task.measures)

    def case(label: str, index: int) -> Case:
        files = "; ".join(str(path.relative_to(data.root)) for path in chosen[label][index])
        blanks = (Trial(label, index, row, files) for row in study.rows)
        due = {x.row: x for x in blanks if not (old := trials.get(x.key)) or old.error or old.files != files}
        return Case(index, chosen[label][index], due)

    batches = [
        (condition, cases)
        for label, condition in study.columns()
        for cases in in_batches((case(label, n) for n in range(len(chosen[label]))), mixtures_at_once(task, condition))
    ]
    wanted = {(label, index) for label, mixtures in chosen.items() for index in range(len(mixtures))}
    with tracking(name, len(wanted), "auto") as progress:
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
