"""Any methods, and other systems' outputs, on a data set of ready-made mixtures."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from torchsep.config.method import Settings
from torchsep.experiments.data import Data
from torchsep.experiments.layouts import Entry, outputs_in, read_layout
from torchsep.experiments.study import Setup, Study
from torchsep.experiments.task import Scores, Task
from torchsep.io.names import stem_meant
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample
from torchsep.metrics.perceptual import perceptual_scores
from torchsep.metrics.ratios import si_sdr
from torchsep.models.network.weights import METHODS
from torchsep.pipeline.run import separate_in_memory
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import ConfigError, InputError, unknown_name

# Another system's file may be longer or shorter by its padding.
SLACK_SECONDS = 0.25
# A silent stem has no SI-SDR. It counts as this, since leaving it out would reward it.
SILENT_DB = -50.0


class Loaded(NamedTuple):
    entry: Entry
    mixture: Tensor  # (channel, sample)
    references: Tensor  # (source, channel, sample), of which there may be only the first channel
    rate: int


class DatasetTask(Task):
    """Each score is the mean over a mixture's references, at the files' own rate and level."""

    name = "dataset"
    measures = ("si_sdr_improvement", "si_sdr", "stoi", "pesq")

    @classmethod
    def fitted_to(cls, study: Study, data: Data) -> Study:
        if data.synthesised:
            raise ConfigError("this experiment scores your own mixtures; name their folder or CSV with data=DIR")
        kinds = read_layout(data.root)
        return study if "kind" in study.conditions else replace(study, conditions={"kind": [*kinds]} | study.conditions)

    @functools.cached_property
    def _kinds(self) -> dict[str, list[Entry]]:
        return read_layout(self.data.root)

    def choose(self, setup: Setup) -> list[list[Path]]:
        if setup.kind not in self._kinds:
            raise unknown_name("kind of mixture", setup.kind, self._kinds)
        entries = self._kinds[setup.kind][: self.study.mixtures]
        return [list(dict.fromkeys([*entry.parts, *entry.references])) for entry in entries]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> Loaded:
        waves, rates = zip(*map(read_audio, paths), strict=True)
        entry, named = self._kinds[setup.kind][index], dict(zip(paths, map(torch.from_numpy, waves), strict=True))
        if len({*rates}) > 1 or len({wave.shape[-1] for wave in waves}) > 1:
            raise InputError(f"{paths[0]} and its references differ in rate or length")
        mixture = torch.stack(torch.broadcast_tensors(*(named[path] for path in entry.parts))).sum(0)
        references = [named[path] for path in entry.references]
        channels = len(mixture) if all(len(wave) == len(mixture) for wave in references) else 1
        return Loaded(entry, mixture, torch.stack([wave[:channels] for wave in references]), rates[0])

    def score(self, setup: Setup, images: Loaded, label: str) -> Scores:
        if setup.untouched:
            names, stems = [""], images.mixture[None]
        else:
            names, stems = _read_outputs(Path(setup.outputs), images) if setup.outputs else _separated(setup, images)
        channels = min(images.references.shape[1], stems.shape[1])
        signals = images.references, stems, images.mixture[None]
        truth, stems, mixture = (x[:, :channels].to(pick_device(self.study.device), torch.float64) for x in signals)
        # A reference that gets no stem is scored as the mixture.
        stems = torch.cat([stems, mixture.expand(max(len(truth) - len(stems), 0), -1, -1)])
        ratios = si_sdr(truth.flatten(1)[:, None], stems.flatten(1)).nan_to_num(SILENT_DB).clamp(SILENT_DB, 400)
        order = _by_name(images.entry, names) or linear_sum_assignment(ratios.cpu(), maximize=True)[1].tolist()
        heard = truth.flatten(1).any(1)
        after, before = ratios[range(len(truth)), order], si_sdr(truth.flatten(1), mixture.flatten(1))
        scores = {"si_sdr_improvement": after - before, "si_sdr": after}
        scores |= perceptual_scores(truth, stems[order], images.rate)
        return {name: values[heard.to(values.device)].nanmean() for name, values in scores.items()}


def _separated(setup: Setup, loaded: Loaded) -> tuple[list[str], Tensor]:
    """A method is told what a user would know: the references' names if they are its stems, or else their number."""
    settings, names = Settings.checked(setup.method, setup.overrides or ()), _stem_names(loaded.entry)
    given: dict[str, object] = {"models": setup.models}
    if any(all(stem_meant(name, stems) for name in names) for stems in METHODS):
        given["wanted"] = [*names, "background"] if len(names) == 1 else names
    elif not (setup.models or (settings.method and (settings.method.needs.stems or settings.method.needs.trained))):
        given["n_sources"] = len(names)
    found = separate_in_memory(loaded.mixture, loaded.rate, settings, given)
    return found.names, found.images


def _read_outputs(folder: Path, loaded: Loaded) -> tuple[list[str], Tensor]:
    if not (paths := outputs_in(folder).get(loaded.entry.name)):
        raise InputError(f"{folder} has no file or folder named {loaded.entry.name}")
    stems, samples = [], loaded.mixture.shape[-1]
    for path in paths:
        wave, rate = read_audio(path)
        stem = resample(torch.from_numpy(wave), rate, loaded.rate)
        if abs(stem.shape[-1] - samples) > SLACK_SECONDS * loaded.rate or not np.isfinite(wave).all():
            raise InputError(f"{path} is not as long as its mixture, or has NaN samples")
        stems.append(pad(stem, (0, samples - stem.shape[-1])))
    channels = min(map(len, stems))
    return [path.stem for path in paths], torch.stack([stem[:channels] for stem in stems])


def _stem_names(entry: Entry) -> list[str]:
    """A lone reference is speech in noise."""
    return ["voice"] if len(entry.references) == 1 else [path.stem for path in entry.references]


def _by_name(entry: Entry, names: Sequence[str]) -> list[int] | None:
    """The stem of each reference, if the names tell. Numbers do not, since a blind method may give any order."""
    wanted = _stem_names(entry)
    meant = [name for own in wanted if not own[-1:].isdigit() and (name := stem_meant(own, names))]
    return [names.index(name) for name in meant] if len({*meant}) == len(wanted) else None
