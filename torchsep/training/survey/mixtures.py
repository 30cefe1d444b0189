"""Trainers that learn from mixtures of their stems, which they make from recordings of each alone."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.codebooks.factorial import JointStates
from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.survey import hearing, regression
from torchsep.models.dictionary import concatenate_bases
from torchsep.models.survey import MaskedStates, Regression
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.options import MOST_VALUE, count_option, option
from torchsep.training import loop
from torchsep.training.corpus import Clip, Corpus, Piece, cut
from torchsep.training.frames import Frames
from torchsep.training.learners import GmmLearner
from torchsep.training.processes import Processes
from torchsep.training.survey.sources import MelLearner
from torchsep.training.trainer import Trainer, Training

SPREAD_DB, MOST_STEMS, MOST_REGRESSORS = 3.0, 16, 8192


def by_folder(clips: Sequence[Clip]) -> Corpus:
    """A stem is the topmost folder that tells its files from the others, or a file that lies beside those folders."""
    paths = [Path(os.path.abspath(clip.path)) for clip in clips]  # noqa: PTH100  (a link keeps its own name)
    root = os.path.commonpath([path.parent for path in paths])
    stem_of = {clip: path.with_suffix("").relative_to(root).parts[0] for clip, path in zip(clips, paths, strict=True)}
    if not 2 <= len(stems := tuple(dict.fromkeys(stem_of.values()))) <= MOST_STEMS:
        raise InputError(
            f"this model learns from 2 to {MOST_STEMS} sources at once, and the files make {len(stems)}; "
            "give a folder of each, as in `torchsep train speech/ piano/`"
        )
    pieces = cut(clips)
    return Corpus(clips, stems, pieces, [stem_of[piece.clip] for piece in pieces])


def remixed(corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Iterator[tuple[int, Tensor]]:
    """Each piece of this process with a random one of every other stem, as spectra (stem, frame, freq).

    Their sum has about unit power. Each piece ticks.
    """

    def read(piece: Piece) -> Tensor:
        return resample(uploaded(torch.from_numpy(piece.channels[0]), training.like), piece.clip.rate, sample_rate)

    choices = [np.flatnonzero(np.array(corpus.labels) == stem) for stem in corpus.stems]
    for number, piece in training.processes.share(corpus.units).items():
        rng, own, sources = np.random.default_rng([training.seed, number]), read(piece), []
        gains = 10 ** (rng.normal(0, SPREAD_DB, len(choices)) / 20)
        for numbers, gain in zip(choices, gains / np.linalg.norm(gains), strict=True):
            wave = own if number in numbers else read(corpus.units[rng.choice(numbers)])
            looped = wave.roll(int(rng.integers(len(wave)))).repeat(len(own) // len(wave) + 1)
            sources.append(gain * (own if wave is own else looped[: len(own)]))
        yield number, stft.analyse(torch.stack(sources))
        training.tick()


@dataclass(frozen=True)
class DiscriminantTrainer(Trainer):
    """A GMM of the mixture by EM, and for each state the masks with the least squared error (eq. 2.13).

    A stem's mask is sum_t g Re(s conj(x)) / sum_t g |x|^2, where g is the state's posterior in frame t.
    """

    kind = "gmm-discriminant"

    states: int = option(64, low=1, high=1024)
    iterations: int = count_option(15)
    floor: float = option(0.05, low=0, high=1)
    temperature: float = option(32.0, low=1, high=MOST_VALUE)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        return by_folder(clips)

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return 2 * len(processes.share(corpus.units)) + self.iterations

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> MaskedStates:
        learner, like = GmmLearner(self.states, self.iterations, self.floor), training.like
        mixtures = remixed(corpus, stft, sample_rate, training)
        gmm = loop.fit(learner, (Frames.of(learner.floored(power(x.sum(0))), unit) for unit, x in mixtures), training)
        states = JointStates([uploaded(gmm["weights"], like)], [uploaded(gmm["spectra"], like)], self.temperature)
        sums = like.new_zeros(len(corpus.stems), self.states, stft.bins)
        for _, stems in remixed(corpus, stft, sample_rate, training):
            mixture = stems.sum(0)
            for frames, posterior, _ in states.posteriors(learner.floored(power(mixture))):
                sums += posterior.mT @ (stems[:, frames] * mixture[frames].conj()).real
        masks = training.processes.add_up({"sums": sums})["sums"].clamp_min(FLOOR).cpu()
        return MaskedStates(stft, gmm["weights"], gmm["spectra"], masks / masks.sum(0), self.floor, self.temperature)


@dataclass(frozen=True)
class RegressionTrainer(Trainer):
    """Each stem's sparse bases on mel bands, then a ridge regression from a mixture's activations to the stems."""

    kind = "nmf-regression"
    usual_analysis = MelLearner.usual_analysis

    states: int = option(MelLearner.states, low=1, high=1024)
    iterations: int = count_option(MelLearner.iterations)
    sparsity: float = option(MelLearner.sparsity, low=0, high=MOST_VALUE)
    bands: int = option(MelLearner.bands, low=4, high=1024)
    reach: int = option(2, low=0, high=16)
    penalty: float = option(0.1, low=1e-6, high=MOST_VALUE)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        corpus = by_folder(clips)
        if (count := len(corpus.stems) * self.states * (2 * self.reach + 1)) > MOST_REGRESSORS:
            raise ConfigError(
                f"there would be {count} regressors, and the limit is {MOST_REGRESSORS}; "
                "lower model.states or model.reach"
            )
        return corpus

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return len(processes.share(corpus.units)) + sum(self._learner().steps(x, processes) for x in _each(corpus))

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Regression:
        # One folder of checkpoints cannot hold several fits.
        learner, like, unsaved = self._learner(), training.like, replace(training, checkpoints=None)
        bases = concatenate_bases([learner.fit(x, stft, sample_rate, unsaved).spectra for x in _each(corpus)], ())
        count, hertz = len(bases) * (2 * self.reach + 1), hearing.frequencies(stft, sample_rate, like)
        sums = {"gram": like.new_zeros(count, count), "cross": like.new_zeros(len(corpus.stems), count, self.bands)}
        for _, stems in remixed(corpus, stft, sample_rate, training):
            heard = hearing.mel_magnitudes(power(stems.sum(0)), hertz, self.bands)
            regressors = regression.regressors(heard, uploaded(bases, like), self.sparsity, self.reach)
            sums["gram"] += regressors.mT @ regressors
            sums["cross"] += regressors.mT @ hearing.mel_magnitudes(power(stems), hertz, self.bands)
        sums = {name: value.cpu().double() for name, value in training.processes.add_up(sums).items()}
        weights = regression.ridge(sums["gram"], sums["cross"], self.penalty).to(bases)
        return Regression(stft, bases, weights, self.sparsity, self.reach)

    def _learner(self) -> MelLearner:
        return MelLearner(self.states, self.iterations, sparsity=self.sparsity, bands=self.bands)


def _each(corpus: Corpus) -> list[Corpus]:
    """Of one stem."""
    labelled = list(zip(corpus.units, corpus.labels, strict=True))
    return [replace(corpus, units=[unit for unit, label in labelled if label == stem]) for stem in corpus.stems]
