"""Fitting a learner to a corpus: read it once, then pass over the stored features in every iteration."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsep.audio.stft import Stft
from torchsep.errors import InputError
from torchsep.fitting import Fitting
from torchsep.kernels.planes import sounding
from torchsep.spectral.codebook import Codebook
from torchsep.training.checkpoints import Checkpoints
from torchsep.training.corpus import Piece
from torchsep.training.learners import CodebookLearner, Learner, Tensors
from torchsep.training.store import Store
from torchsep.training.team import Team

# The start is computed from this many frames.
SAMPLE_FRAMES = 8192
# Of the memory budget, the share for what batches remember.
MEMORY_SHARE = 0.125

Unit = TypeVar("Unit")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """The circumstances of one learner's fit."""

    seed: int
    like: Tensor  # has the device and the precision to work in
    budget_bytes: float
    team: Team
    checkpoints: Checkpoints | None
    tick: Callable[[], None]


class Sample:
    """The frames with the lowest random keys. A key depends on the frame alone, so any sharing gives one sample."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._keys = torch.full((SAMPLE_FRAMES,), math.inf, dtype=torch.float64)
        self._frames = torch.empty(0)

    def offer(self, frames: Tensor, *place: int) -> None:
        """Consider frames (frame, freq) from a place in the corpus."""
        self._admit(torch.from_numpy(np.random.default_rng([self._seed, *place]).random(len(frames))), frames)

    def agreed(self, team: Team) -> Tensor:
        """The sample (frame, freq) of all processes' frames, in random order."""
        for rank, (keys, frames) in enumerate(team.collect(self._sorted())):
            if rank != team.rank and len(keys):
                self._admit(keys, frames)
        _, frames = self._sorted()
        if not len(frames):
            raise InputError("there is nothing to train on: the files have no sound in the model's band")
        return frames.to(team.device)

    def _admit(self, keys: Tensor, frames: Tensor) -> None:
        """The best newcomers take the places of the worst members, for as long as they are better."""
        if not len(self._frames):
            self._frames = torch.empty(SAMPLE_FRAMES, frames.shape[-1], dtype=frames.dtype)
        best, worst = keys.sort(), self._keys.sort(descending=True)
        pairs = min(len(keys), SAMPLE_FRAMES)
        count = int((best.values[:pairs] < worst.values[:pairs]).sum())
        self._keys[worst.indices[:count]] = best.values[:count]
        self._frames[worst.indices[:count]] = frames[best.indices[:count]].cpu()

    def _sorted(self) -> tuple[Tensor, Tensor]:
        order = self._keys.argsort()[: int(self._keys.isfinite().sum())]
        return self._keys[order], self._frames[order]


def iterate(
    learner: Learner, parameters: Tensors, batches: Iterable[Tensor], memories: Store, team: Team, idle: bool = False
) -> Tensors:
    """One pass over this process's batches, and the update that all agree on. An `idle` one's count for nothing."""
    sums: Tensors = {}
    for index, features in enumerate(batches):
        statistics, memory = learner.gather(features, parameters, memories[index] if len(memories) else None)
        if memory is not None:
            memories[index] = memory
        for name, value in statistics.items():
            sums[name] = sums[name].add_(value) if index else value.double().contiguous()
    if idle:
        sums = {name: torch.zeros_like(value) for name, value in sums.items()}
    like = next(iter(parameters.values()))
    return {name: value.to(like) for name, value in learner.update(parameters, team.add_up(sums)).items()}


def fit(learner: Learner, units: Sequence[Unit], read: Callable[[Unit], Iterable[Tensor]], job: Job) -> Tensors:
    """The parameters, on the CPU. Each process reads its share of the units, each of which gives batches of frames.

    It ticks once for each of those units, and for each iteration.
    """
    team, checkpoints, sample = job.team, job.checkpoints, Sample(job.seed)
    done, parameters = checkpoints.latest() if checkpoints else (0, {})
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)
    with (
        closing(Store(job.budget_bytes * (1 - MEMORY_SHARE))) as batches,
        closing(Store(job.budget_bytes * MEMORY_SHARE)) as memories,
    ):
        for index in range(team.rank, len(units), team.size):
            for turn, frames in enumerate(read(units[index])):
                sample.offer(frames, index, turn)
                batches.append(learner.features(frames))
            job.tick()
        frames = sample.agreed(team)
        if not done:
            start = learner.start(frames, Fitting(torch.Generator().manual_seed(job.seed)))
            # Rounding may differ between machines, so all take the first one's start.
            parameters = _moved(team.collect(_moved(start, torch.device("cpu")))[0], team.device)
        idle = not len(batches)
        if idle:  # it must still take part in every sum, with zeros of the right shapes
            batches.append(learner.features(frames[:2]))
        for features in batches:
            if (memory := learner.first_memory(features, parameters)) is not None:
                memories.append(memory)
        if checkpoints and done:
            checkpoints.restore(done, memories)
        for iteration in range(1, learner.iterations + 1):
            if iteration > done:
                parameters = iterate(learner, parameters, batches, memories, team, idle)
                if checkpoints:
                    checkpoints.save(iteration, parameters, memories)
            job.tick()
    return _moved(parameters, torch.device("cpu"))


def fit_codebook(learner: CodebookLearner, pieces: Sequence[Piece], stft: Stft, sample_rate: int, job: Job) -> Codebook:
    heard = {
        name: job.like.new_zeros(size, dtype=torch.float64) for name, size in (("power", stft.bins), ("frames", 1))
    }

    def read(piece: Piece) -> Iterator[Tensor]:
        for power in piece.spectra(stft, sample_rate, learner.shifts, job.like):
            audible, selected = power[sounding(power)], learner.select(power)
            if len(audible) and len(selected):
                heard["power"] += audible.sum(0)
                heard["frames"] += len(audible)
                yield selected

    parameters = fit(learner, pieces, read, job)
    job.team.add_up(heard)
    return learner.codebook(parameters, stft, heard["power"] / heard["frames"]).for_band(stft.bins, job.like.cpu())


def _moved(tensors: Tensors, device: torch.device) -> Tensors:
    return {name: tensor.to(device) for name, tensor in tensors.items()}
