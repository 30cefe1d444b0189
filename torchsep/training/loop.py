"""Fitting a learner to a corpus: read it once, then pass over the stored features in every iteration."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.parallel import spread_lazily
from torchsep.kernels.planes import add_up
from torchsep.runtime.devices import whole_or_in_blocks
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Corpus
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import Trainer, Training

# The start is computed from this many frames.
SAMPLE_FRAMES = 8192
# Of the memory budget, the share for what batches remember.
MEMORY_SHARE = 0.125

# A smaller batch costs more in calls than in arithmetic.
BATCH_FRAMES = 3000
REMEDY = "set a smaller memory_mb or model.states"
Unit = TypeVar("Unit")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Learner(Trainer):
    """A trainer whose statistics add up over batches of frames, and whose update needs only their sums."""

    states: int = option(16, low=1, high=1024)
    iterations: int = option(30, low=1)

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return len(range(processes.rank, len(corpus.units), processes.size)) + self.iterations

    @property
    def heeds_order(self) -> bool:
        """Whether a frame's neighbours matter, so that two stretches of audio cannot be one batch."""
        return False

    def features(self, power: Tensor) -> Tensor:
        """What is kept of the selected frames between iterations."""
        return power

    def first_memory(self, features: Tensor, parameters: Tensors) -> Tensor | None:
        """What a batch carries from one iteration to the next, if anything."""
        return None

    @abstractmethod
    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        """First parameters, from a sample of the selected frames."""

    @abstractmethod
    def gather(self, features: Tensor, parameters: Tensors, memory: Tensor | None) -> tuple[Tensors, Tensor | None]:
        """One batch's statistics, and its new memory."""

    @abstractmethod
    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        """The next parameters."""


class Reservoir:
    """The frames with the lowest random keys. A key depends on the frame alone, so any sharing gives one sample."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._keys = torch.full((SAMPLE_FRAMES,), math.inf, dtype=torch.float64)
        self._frames = torch.empty(0)

    def offer(self, frames: Tensor, *place: int) -> None:
        """Consider frames (frame, freq) from a place in the corpus."""
        self._admit(torch.from_numpy(np.random.default_rng([self._seed, *place]).random(len(frames))), frames)

    def agreed(self, processes: Processes) -> Tensor:
        """The sample (frame, freq) of all processes' frames, in random order."""
        for rank, (keys, frames) in enumerate(processes.collect(self._sorted())):
            if rank != processes.rank and len(keys):
                self._admit(keys, frames)
        _, frames = self._sorted()
        if not len(frames):
            raise InputError("there is nothing to train on: the files have no sound in the model's band")
        return frames.to(processes.device)

    def _admit(self, keys: Tensor, frames: Tensor) -> None:
        """The best newcomers take the places of the worst members, for as long as they are better."""
        if not len(self._frames):
            self._frames = torch.empty(SAMPLE_FRAMES, frames.shape[-1], dtype=frames.dtype)
        pairs = min(int((keys < self._keys.max()).sum()), SAMPLE_FRAMES)
        best, worst = keys.topk(pairs, largest=False), self._keys.topk(pairs)
        count = int((best.values < worst.values).sum())
        places, chosen = worst.indices[:count], best.indices[:count].to(frames.device)
        self._keys[places] = best.values[:count]
        self._frames.index_copy_(0, places, frames.index_select(0, chosen).cpu())

    def _sorted(self) -> tuple[Tensor, Tensor]:
        order = self._keys.argsort()[: int(self._keys.isfinite().sum())]
        return self._keys[order], self._frames.index_select(0, order)


def iterate(
    learner: Learner,
    parameters: Tensors,
    batches: Iterable[Tensor],
    memories: Store,
    processes: Processes,
    idle: bool = False,
) -> Tensors:
    """One pass over this process's batches, and the update that all agree on. An `idle` one's count for nothing."""
    sums: Tensors = {}
    given = ((features, memories[index] if len(memories) else None) for index, features in enumerate(batches))
    for index, (statistics, memory) in enumerate(
        spread_lazily(lambda batch: _gather(learner, parameters, *batch), given)
    ):
        if memory is not None:
            memories[index] = memory
        for name, value in statistics.items():
            sums[name] = sums[name].add_(value) if index else value.double().contiguous()
    if idle:
        sums = {name: torch.zeros_like(value) for name, value in sums.items()}
    like = next(iter(parameters.values()))
    return {name: value.to(like) for name, value in learner.update(parameters, processes.add_up(sums)).items()}


def _gather(
    learner: Learner, parameters: Tensors, features: Tensor, memory: Tensor | None
) -> tuple[Tensors, Tensor | None]:
    """A batch's statistics. If a GPU has no room for them, in ever smaller blocks of frames, each taken as a batch."""

    def gather(blocks: list[slice]) -> tuple[Tensors, Tensor | None]:
        found = [learner.gather(features[x], parameters, None if memory is None else memory[x]) for x in blocks]
        if len(found) == 1:
            return found[0]
        parts, memories = zip(*found, strict=True)
        sums = {name: add_up(part[name] for part in parts) for name in parts[0]}
        return sums, None if memory is None else torch.cat(memories)

    return whole_or_in_blocks(gather, features, REMEDY)


def fit(
    learner: Learner,
    units: Sequence[Unit],
    read: Callable[[Unit], Iterable[Tensor]],
    training: Training,
    fetch: Callable[[Iterable[Unit]], Iterable[Unit]] = iter,
) -> Tensors:
    """The parameters, on the CPU. Each process reads its share of the units, each of which gives batches of frames.

    Units are read on any thread, after `fetch` has seen them in order. It ticks for each, and for each iteration.
    """
    processes, checkpoints, sample = training.processes, training.checkpoints, Reservoir(training.seed)
    done, parameters = checkpoints.latest() if checkpoints else (0, {})
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)

    def arriving() -> Iterator[Tensor]:
        share = range(processes.rank, len(units), processes.size)
        fetched = fetch(units[index] for index in share)
        for index, parts in zip(share, spread_lazily(lambda unit: list(read(unit)), fetched), strict=True):
            for turn, frames in enumerate(parts):
                sample.offer(frames, index, turn)
                yield learner.features(frames)
            training.tick()

    with (
        closing(Store(training.budget_bytes * (1 - MEMORY_SHARE))) as batches,
        closing(Store(training.budget_bytes * MEMORY_SHARE)) as memories,
    ):
        for features in _pooled(arriving(), 1 if learner.heeds_order else BATCH_FRAMES):
            batches.append(features)
        frames = sample.agreed(processes)
        if not done:
            start = _start(learner, frames, training.seed)
            # Rounding may differ between machines, so all take the first one's start.
            parameters = _moved(processes.collect(_moved(start, torch.device("cpu")))[0], processes.device)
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
                parameters = iterate(learner, parameters, batches, memories, processes, idle)
                if checkpoints:
                    checkpoints.save(iteration, parameters, memories)
            training.tick()
    return _moved(parameters, torch.device("cpu"))


def _pooled(batches: Iterable[Tensor], least: int) -> Iterator[Tensor]:
    """Joined until they have this many frames."""
    waiting: list[Tensor] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= least:
            yield torch.cat(waiting) if len(waiting) > 1 else batch
            waiting = []
    if waiting:
        yield torch.cat(waiting)


def _start(learner: Learner, sample: Tensor, seed: int) -> Tensors:
    """If a GPU has no room for that, from ever less of the sample, which is in random order."""
    return whole_or_in_blocks(lambda blocks: learner.start(sample[blocks[0]], Fitting.seeded(seed)), sample, REMEDY)


def _moved(tensors: Tensors, device: torch.device) -> Tensors:
    return {name: tensor.to(device) for name, tensor in tensors.items()}
