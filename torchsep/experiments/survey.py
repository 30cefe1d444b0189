"""Rapaport 2011, chapter 2: each system of its survey on the kind of mixture that it is meant for."""

import functools
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.signal import fftconvolve

from torchsep import metrics
from torchsep.config.method import make_method
from torchsep.experiments.arrays import Room, line
from torchsep.experiments.codebooks import CodebookTask
from torchsep.experiments.data import RATE, Data, load
from torchsep.experiments.instruments import Wave
from torchsep.experiments.study import Setup, Study
from torchsep.experiments.task import Scores
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.survey import hearing, structures
from torchsep.models.trained import Model
from torchsep.training.api import train

# The kinds of mixture beside speech with an instrument, and the folders that each needs.
FOLDERS = {
    "duo": ["stems/mono"],
    "registers": ["stems/mono"],
    "talkers": ["test/speech"],
    "ear": ["test/speech", "arrays/head"],
}
# The filters of an ear are given at this many frequencies.
FILTER_POINTS = 513

log = logging.getLogger(__name__)


class SurveyTask(CodebookTask):
    """Two equally loud sources in one channel. `sdr` is the mean of their SI-SDRs.

    duo: two instruments that each play one note at a time. registers: one of the lowest third with one of the highest.
    talkers: one of the lower half with one of the higher. ear: two talkers from two directions, at one ear of a head.
    """

    name = "survey"
    measures = ("sdr", *CodebookTask.measures)

    @classmethod
    def fitted_to(cls, study: Study, data: Data) -> Study:
        kinds = []
        for kind in study.conditions.get("kind", ()):
            if missing := [x for x in FOLDERS.get(kind, ()) if not (data.synthesised or (data.root / x).is_dir())]:
                log.warning("%s has no folder %s, so the kind %s is left out", data.root, missing[0], kind)
            else:
                kinds.append(kind)
        return replace(study, conditions=study.conditions | {"kind": kinds}) if kinds else study

    def suits(self, setup: Setup) -> bool:
        return setup.kind in setup.kinds if setup.kinds else setup.untouched or setup.kind not in FOLDERS

    def choose(self, setup: Setup) -> list[list[Path]]:
        if setup.kind not in FOLDERS:
            return super().choose(setup)
        folder = FOLDERS[setup.kind][0]
        if setup.kind in ("duo", "ear"):
            heads = [] if setup.kind == "duo" or self.data.synthesised else self.draws("arrays/head", 2)
            return [pair + (heads[index] if heads else []) for index, pair in enumerate(self.draws(folder, 2))]
        paths = sorted(self.data.files(folder, 3), key=_usual_pitch)
        count = len(paths) // (3 if setup.kind == "registers" else 2)
        return [[paths[n % count], paths[-1 - (n + n // count) % count]] for n in range(self.study.mixtures)]

    def mix(self, setup: Setup, paths: list[Path], index: int) -> tuple[Wave, list[list[float]]]:
        """The images, and at an ear each one's filter in decibels."""
        if setup.kind != "ear":
            return super().mix(setup, paths, index), []
        if self.data.synthesised:
            room = Room.random(line(2, 0.05), setup.rt60, index)
            responses = [room.response(angle, 1.2, talker)[0] for talker, angle in enumerate((-40, 40))]
        else:
            responses = [resample(torch.from_numpy(x[0]), rate, RATE).numpy() for x, rate in map(read_audio, paths[2:])]
        pairs = zip(self.sources(paths[:2]), responses, strict=True)
        images = np.stack([fftconvolve(voice, response)[: len(voice)] for voice, response in pairs])
        stft = Stft(2 * FILTER_POINTS - 2, FILTER_POINTS // 2, "hann")
        powers = np.stack([stft.analyse(torch.from_numpy(x)).abs().square().sum(0).numpy() for x in responses])
        filters = 10 * np.log10(powers / powers.max() + 1e-6)
        return (images / images.std(-1, keepdims=True))[:, None], filters.round(1).tolist()

    def takes_batches(self, setup: Setup) -> bool:
        return False

    def models(self, setup: Setup) -> list[Model]:
        if setup.kind == "ear":
            return self.trained(setup, "speech") * 2
        if setup.method == "auto" or not make_method(setup.method).needs.trained:
            return super().models(setup)
        files = [path for folder in ("speech", setup.kind) for path in self.data.files(f"train/{folder}")]
        learn = functools.partial(train, files, setup.model or setup.method, overrides=setup.training or ())
        return [self.learned(f"speech-with-{setup.kind}", setup, learn)]

    def score(self, setup: Setup, images: tuple[Wave, list[list[float]]], label: str) -> Scores:
        sources, filters = images
        if filters and setup.given == "mixing":
            setup = replace(setup, overrides=(*(setup.overrides or ()), f"hrtf-bases.filters={json.dumps(filters)}"))
        if setup.untouched:
            truth = self.on_device(sources).squeeze(-2)
            return {"sdr": metrics.si_sdr(truth, truth.sum(0).expand_as(truth)).mean()}
        scores = super().score(setup, sources, label)
        return {"sdr": (scores["speech_sdr"] + scores["music_sdr"]) / 2, **({} if setup.kind in FOLDERS else scores)}


@functools.cache
def _usual_pitch(path: Path) -> float:
    """The median over the stronger half of its frames, in hertz."""
    stft, wave = Stft(2048, 1024, "hann"), torch.from_numpy(load(path))
    axes = hearing.frequencies(stft, RATE, wave), RATE / stft.length, 40 * 2 ** (torch.arange(220).to(wave) / 40)
    pitches, strengths = structures.strongest_notes(stft.analyse(wave).abs(), *axes, 1)
    return float(pitches[strengths >= strengths.median()].median())
