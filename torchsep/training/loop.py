"""Fitting one codebook to a corpus: read it once, then pass over the stored features in every iteration."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import closing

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
from torchsep.training.learners import Learner, Tensors
from torchsep.training.store import Store
from torchsep.training.team import Team

# The start is computed from this many frames.
SAMPLE_FRAMES = 8192
# Of the memory budget, the share for what batches remember.
MEMORY_SHARE = 0.125

log = logging.getLogger(__name__)


class Sample:
    """The frames with the lowest random keys. A key depends on the frame alone, so any sharing gives one sample."""

    def __init__(self, seed: int) -> None:
        self._seed, self._limit = seed, 1.0
        self._parts: list[tuple[Tensor, Tensor]] = []

    def offer(self, frames: Tensor, *place: int) -> None:
        keys = torch.from_numpy(np.random.default_rng([self._seed, *place]).random(len(frames)))
        chosen = keys < self._limit
        self._parts.append((keys[chosen], frames[chosen.to(frames.device)].cpu()))
        if sum(len(keys) for keys, _ in self._parts) > 1.5 * SAMPLE_FRAMES:
            self._limit = float(self._trim()[0][-1])

    def agreed(self, team: Team) -> Tensor:
        """The sample (frame, freq) of all processes' frames, in random order."""
        self._parts = [part for parts in team.collect(self._parts and [self._trim()]) for part in parts]
        if not self._parts:
            raise InputError("there is nothing to train on: the files have no sound in the model's band")
        return self._trim()[1].to(team.device)

    def _trim(self) -> tuple[Tensor, Tensor]:
        keys, frames = (torch.cat(column) for column in zip(*self._parts, strict=True))
        order = keys.argsort()[:SAMPLE_FRAMES]
        self._parts = [(keys[order], frames[order])]
        return self._parts[0]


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


def fit_codebook(
    learner: Learner,
    pieces: Sequence[Piece],
    stft: Stft,
    sample_rate: int,
    *,
    seed: int,
    like: Tensor,
    budget_bytes: float,
    team: Team,
    checkpoints: Checkpoints | None,
    fitting: Fitting,
) -> Codebook:
    """Ticks once for each piece of this process and each iteration. The codebook is on the CPU, typed as `like`."""
    done, parameters = checkpoints.latest() if checkpoints else (0, {})
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)
    with (
        closing(Store(budget_bytes * (1 - MEMORY_SHARE))) as batches,
        closing(Store(budget_bytes * MEMORY_SHARE)) as memories,
    ):
        sample = Sample(seed)
        heard = {
            "power": like.new_zeros(stft.bins, dtype=torch.float64),
            "frames": like.new_zeros((), dtype=torch.float64),
        }
        for index in range(team.rank, len(pieces), team.size):
            for turn, power in enumerate(pieces[index].spectra(stft, sample_rate, learner.shifts, like)):
                audible, selected = power[sounding(power)], learner.select(power)
                if len(audible) and len(selected):
                    heard["power"] += audible.sum(0)
                    heard["frames"] += len(audible)
                    sample.offer(selected, index, turn)
                    batches.append(learner.features(selected))
            fitting.tick()
        frames = sample.agreed(team)
        heard = team.add_up(heard)
        # Rounding may differ between machines, so all take the first one's start.
        start = team.collect({name: value.cpu() for name, value in learner.start(frames, fitting).items()})[0]
        parameters = parameters or {name: value.to(team.device) for name, value in start.items()}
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
            fitting.tick()
    book = learner.codebook(
        {name: value.cpu() for name, value in parameters.items()}, stft, heard["power"] / heard["frames"]
    )
    return book.for_band(stft.bins, torch.empty(0, dtype=like.dtype))
