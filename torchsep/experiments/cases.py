"""Scoring the mixtures of one condition: one at a time, or on a GPU as a batch."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsep.config.overrides import Config
from torchsep.experiments.data import RATE
from torchsep.experiments.study import Setup
from torchsep.experiments.task import Task
from torchsep.experiments.trials import Trial, file_label
from torchsep.layers.stack import StackCache
from torchsep.pipeline.schedule import group_items
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import one_line

log = logging.getLogger(__name__)


@dataclass
class Case:
    """One mixture of a condition, with the trials that are still `due`, by row."""

    index: int
    paths: list[Path]
    due: dict[str, Trial]
    images: Any = None

    def mixed(self, task: Task, setup: Setup) -> Any:
        if self.images is None:
            self.images = task.mix(setup, self.paths, self.index)
        return self.images


def mixtures_at_once(task: Task, condition: Config) -> int:
    study, device = task.study, pick_device(task.study.device)
    setups = [setup for row in study.rows if task.takes_batches(setup := study.cell(condition, row))]
    if device.type == "cpu" or not setups:
        return 1
    values = max(setup.sources * setup.microphones for setup in setups) * study.seconds * RATE
    return group_items(study.mixtures, values, device)[0].stop


def run_cases(task: Task, condition: Config, cases: Sequence[Case], keep: Callable[[Trial], None]) -> None:
    """If a batch fails, as it does for mixtures of different lengths, they go one by one."""
    caches: dict[tuple[int, ...], StackCache] = {}

    def scored(row: str, group: Sequence[Case]) -> list[Trial]:
        setup, trials = task.study.cell(condition, row), [case.due[row] for case in group]
        cache = caches.setdefault(tuple(case.index for case in group), {}) if task.study.share else None
        images = [case.mixed(task, setup) for case in group]
        given = np.stack(images) if len(group) > 1 else images[0]
        scores = (task if cache is None else replace(task, cache=cache)).score(setup, given, file_label(trials[0].key))
        each = {name: torch.as_tensor(x, dtype=torch.float64).expand(len(group)).tolist() for name, x in scores.items()}
        return [replace(trial, scores={name: each[name][n] for name in each}) for n, trial in enumerate(trials)]

    def attempt(row: str, group: Sequence[Case]) -> list[Trial]:
        try:
            return scored(row, group)
        except Exception as error:  # whatever it is, it must not cost the other mixtures
            cause = one_line(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {one_line(error)}"
            if len(group) > 1:
                log.info("%s goes one mixture at a time, since their batch failed: %s", row, cause)
                return []
            trial = group[0].due[row]
            log.warning("%s, mixture %d, %s failed: %s", trial.condition, trial.mixture, row, cause)
            return [replace(trial, error=cause or type(error).__name__)]

    for row in task.study.rows:
        due = [case for case in cases if row in case.due]
        together = attempt(row, due) if len(due) > 1 and task.takes_batches(task.study.cell(condition, row)) else []
        for trial in together or (trial for case in due for trial in attempt(row, [case])):
            keep(trial)
    for case in cases:
        case.images = None
