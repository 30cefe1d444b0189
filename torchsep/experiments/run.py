"""Running a study into a folder of its own, from wherever an earlier run of it stopped."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import platform
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import yaml

import torchsep
from torchsep.config.method import make_method
from torchsep.config.overrides import Config
from torchsep.experiments.data import Data
from torchsep.experiments.intervals import Results
from torchsep.experiments.study import Study
from torchsep.experiments.summary import Table, summarise
from torchsep.experiments.tasks import TASKS, Task
from torchsep.experiments.trials import Trial, file_label, read_trials, write_trials
from torchsep.io.atomic import replacing
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import one_line, unknown_name
from torchsep.runtime.progress import tracking

PACKAGES = ("torch", "torchaudio", "numpy", "scipy", "hydra-core", "pyroomacoustics")

log = logging.getLogger(__name__)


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
    task = TASKS[study.task](study, data, folder)
    first_row = next(iter(study.rows))
    cases = [
        (index, label, condition, paths)
        for label, condition in study.columns()
        for index, paths in enumerate(task.choose(study.cell(condition, first_row)))
    ]
    trials = read_trials(folder / "scores.csv", task.measures)
    with replacing(folder / "config.yaml") as file:
        file.write(yaml.safe_dump(description, sort_keys=False, allow_unicode=True).encode(errors="backslashreplace"))

    def keep(trial: Trial) -> None:
        trials[trial.key] = trial
        write_trials(folder / "scores.csv", trials.values(), task.measures)

    with tracking(name, len(cases), "auto") as progress:
        # Every condition gets its first mixture before any gets a second, so a short run already fills the table.
        for index, label, condition, paths in sorted(cases, key=lambda case: case[0]):
            files = "; ".join(str(path.relative_to(data.root)) for path in paths)
            blanks = [Trial(label, index, row, files) for row in study.rows]
            due = [blank for blank in blanks if not (old := trials.get(blank.key)) or old.error or old.files != files]
            _run_case(task, condition, paths, due, keep)
            progress.tick()
    wanted = {(label, index) for index, label, _, _ in cases}
    shown = {key: trial for key, trial in trials.items() if key[:2] in wanted}
    failures = sum(bool(trial.error) for trial in shown.values())
    origin = (
        "SYNTHESISED sources, since no data=DIR was given" if data.synthesised else f"recordings in {data.root.name}"
    )
    note = f"{'Medians' if task.median else 'Means'} over up to {max(index for index, *_ in cases) + 1} "
    note += f"{task.trials} per condition, of {origin}, each with its 95% confidence interval."
    note += f" {failures} of {len(shown)} runs failed and are left out: see scores.csv." if failures else ""
    scores = Results(study, list(shown.values()), task.median)
    return StudyResult(folder, note, summarise(scores, task.measures, folder, note), scores, failures)


def _run_case(
    task: Task, condition: Config, paths: list[Path], due: list[Trial], keep: Callable[[Trial], None]
) -> None:
    images, task = None, dataclasses.replace(task, cache={} if task.study.share else None)
    for trial in due:
        setup = task.study.cell(condition, trial.row)
        try:
            images = task.mix(setup, paths, trial.mixture) if images is None else images
            trial = dataclasses.replace(trial, scores=task.score(setup, images, file_label(trial.key)))
        except Exception as error:  # whatever it is, it must not cost the other mixtures
            cause = one_line(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {one_line(error)}"
            log.warning("%s, mixture %d, %s failed: %s", trial.condition, trial.mixture, trial.row, cause)
            trial = dataclasses.replace(trial, error=cause or type(error).__name__)
        keep(trial)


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
