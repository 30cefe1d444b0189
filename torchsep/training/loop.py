"""Fitting a learner to a corpus: read it once, then pass over the stored features in every iteration."""

import logging
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.kernels.parallel import spread_lazily
from torchsep.kernels.planes import add_up
from torchsep.models.base import map_tensors
from torchsep.runtime.devices import free_bytes, whole_or_in_blocks
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option
from torchsep.runtime.workers import trim_heap
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Corpus
from torchsep.training.frames import Frames, joined
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import Trainer, Training

# The start is computed from this many frames.
SAMPLE_FRAMES = 8192
# Of the memory budget, the share for what batches remember.
MEMORY_SHARE = 0.125

# Each (frame, freq) or (frame, state) plane of a batch has this many values on a CPU, where a smaller one loses time in
# Python. On a GPU it takes this share of the free memory.
CPU_PLANE_VALUES, PLANE_SHARE = 1 << 21, 1 / 32
# The little that stays of each batch fragments the heap, so it is trimmed after every so many, and after the last.
TRIM_BATCHES = 32
# A checkpoint makes the host wait for a GPU, whose iterations may take milliseconds.
GPU_CHECKPOINT_SECONDS = 10
REMEDY = "set a smaller memory_mb or model.states"
SCORE, POINTS, HISTORY = "score", "points", "history"
log = logging.getLogger(__name__)


class FrameBatch(NamedTuple):
    """Frames of one stretch of audio, or of several."""

    features: Tensor  # (frame, width)
    memory: Tensor | None = None  # (frame, ...)
    follows: Tensor | None = None  # (frame, 1), which is 0 where a stretch begins; None for a single stretch

    def part(self, frames: slice) -> "FrameBatch":
        return FrameBatch(*map_tensors(lambda rows: rows[frames], tuple(self)))

    def pairs(self, posteriors: Tensor) -> Tensor:
        """How often each state follows each (state, state), from their posteriors (frame, state)."""
        return posteriors[:-1].mT @ (posteriors[1:] if self.follows is None else posteriors[1:] * self.follows[1:])


@dataclass(frozen=True)
class Learner(Trainer):
    """A trainer whose statistics add up over batches of frames, and whose update needs only their sums."""

    states: int = option(16, low=1, high=1024)
    iterations: int = count_option(30)

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return len(processes.share(corpus.units)) + self.iterations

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
    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, Tensor | None]:
        """One batch's statistics, with those of `scored` for the curve, and its new memory."""

    @abstractmethod
    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        """The next parameters."""


def scored(values: Tensor, points: int = 1) -> Tensors:
    """Statistics for the mean of these log-likelihoods, each of which is a sum over that many points."""
    return {SCORE: values.sum().view(1), POINTS: values.new_full((1,), values.numel() * points)}


class Reservoir:
    """The frames with the lowest random keys. A key depends on the frame alone, so any sharing gives one sample."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._keys = torch.full((SAMPLE_FRAMES,), math.inf, dtype=torch.float64)
        self._frames = torch.empty(0)

    def offer(self, frames: Frames) -> None:
        """Their stretches must cover the rows in order."""
        keys = [np.random.default_rng([self._seed, *place]).random(len(rows)) for *place, rows in frames.stretches]
        self._admit(torch.from_numpy(np.concatenate(keys)), frames.values)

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
    batches: Iterable[FrameBatch],
    memories: Store,
    processes: Processes,
    idle: bool = False,
) -> Tensors:
    """One pass over this process's batches, and the update that all agree on. An `idle` one's count for nothing.

    Under SCORE, the result also has that of the given parameters.
    """
    sums: Tensors = {}
    given = (batch._replace(memory=memories[index]) if len(memories) else batch for index, batch in enumerate(batches))
    for index, (statistics, memory) in enumerate(spread_lazily(partial(_gather, learner, parameters), given)):
        if memory is not None:
            memories[index] = memory
        for name, value in statistics.items():
            # A CPU adds up many small batches, so it takes float64. A GPU has few, and is slow in float64.
            sums[name] = sums[name].add_(value) if index else (value if value.is_cuda else value.double()).contiguous()
    if idle:
        sums = {name: torch.zeros_like(value) for name, value in sums.items()}
    like, sums = next(iter(parameters.values())), processes.add_up(sums)
    score = {SCORE: sums.pop(SCORE) / sums.pop(POINTS)}
    return {name: value.to(like) for name, value in learner.update(parameters, sums).items()} | score


def _gather(learner: Learner, parameters: Tensors, batch: FrameBatch) -> tuple[Tensors, Tensor | None]:
    """A batch's statistics. If a GPU has no room for them, in ever smaller blocks of frames, each taken as a batch."""

    def gather(blocks: list[slice]) -> tuple[Tensors, Tensor | None]:
        found = [learner.gather(batch.part(frames), parameters) for frames in blocks]
        if len(found) == 1:
            return found[0]
        parts, memories = zip(*found, strict=True)
        sums = {name: add_up(part[name] for part in parts) for name in parts[0]}
        return sums, None if batch.memory is None else torch.cat(memories)

    return whole_or_in_blocks(gather, batch.features, REMEDY)


def fit(learner: Learner, reading: Iterable[Frames], training: Training) -> Tensors:
    """The parameters, on the CPU, from the frames of this process's share of the corpus. Each iteration ticks."""
    processes, checkpoints, sample = training.processes, training.checkpoints, Reservoir(training.seed)
    done, parameters = checkpoints.latest() if checkpoints else (0, {})
    training.history.resume(parameters.pop(HISTORY, None))
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)

    def arriving() -> Iterator[Frames]:
        for frames in reading:
            sample.offer(frames)
            yield frames._replace(values=learner.features(frames.values))

    with (
        closing(Store(training.budget_bytes * (1 - MEMORY_SHARE))) as stored,
        closing(Store(training.budget_bytes * MEMORY_SHARE)) as memories,
    ):
        # Read the corpus once.
        follows = []
        for batch in _batches(learner, arriving()):
            stored.append(batch.features)
            follows.append(batch.follows)
            if len(stored) % TRIM_BATCHES == 0:
                trim_heap()
        drawn = sample.agreed(processes)
        trim_heap(due=len(stored) > TRIM_BATCHES)

        # Start, or resume.
        if not done:
            start = _start(learner, drawn, training.seed)
            # Rounding may differ between machines, so all take the first one's start.
            parameters = _moved(processes.collect(_moved(start, torch.device("cpu")))[0], processes.device)
        if idle := not len(stored):  # it must still take part in every sum, with zeros of the right shapes
            stored.append(learner.features(drawn[:2]))
            follows.append(None)
        for features in stored:
            if (memory := learner.first_memory(features, parameters)) is not None:
                memories.append(memory)
        if checkpoints and done:
            checkpoints.restore(done, memories)

        # Iterate.
        saving = _checkpoint_times(learner.iterations, processes)
        for iteration in range(1, learner.iterations + 1):
            if iteration > done:
                batches = (FrameBatch(features, None, links) for features, links in zip(stored, follows, strict=True))
                parameters = iterate(learner, parameters, batches, memories, processes, idle)
                training.history.add(parameters.pop(SCORE))
                if checkpoints and saving(iteration):
                    checkpoints.save(iteration, parameters | {HISTORY: training.history.scores()}, memories)
            training.tick()
    return _moved(parameters, torch.device("cpu"))


def _checkpoint_times(iterations: int, processes: Processes) -> Callable[[int], bool]:
    """Whether to save after an iteration. Several processes save each, since their clocks would not agree."""
    last = time.monotonic()

    def is_due(iteration: int) -> bool:
        nonlocal last
        if time.monotonic() - last < GPU_CHECKPOINT_SECONDS and iteration < iterations:
            return processes.device.type == "cpu" or processes.size > 1
        last = time.monotonic()
        return True

    return is_due


def _batches(learner: Learner, arriving: Iterable[Frames]) -> Iterator[FrameBatch]:
    """Frames are joined until they fill the device."""
    waiting, least = list[Frames](), 0.0
    for frames in arriving:
        if learner.heeds_order:
            yield from (FrameBatch(frames.values[rows.start : rows.stop]) for *_, rows in frames.stretches)
            continue
        waiting.append(frames)
        least = least or _batch_frames(frames.values, learner.states)
        if sum(len(part.values) for part in waiting) >= least:
            yield _batch(joined(waiting))
            waiting = []
    if waiting:
        yield _batch(joined(waiting))


def _batch_frames(features: Tensor, states: int) -> float:
    values = (
        CPU_PLANE_VALUES if features.is_cpu else PLANE_SHARE * free_bytes(features.device) / features.element_size()
    )
    return values / max(features.shape[-1], states)


def _batch(frames: Frames) -> FrameBatch:
    if len(frames.stretches) == 1:
        return FrameBatch(frames.values)
    follows = torch.ones(len(frames.values), 1, dtype=torch.bool)
    follows[[stretch.rows.start for stretch in frames.stretches]] = False
    return FrameBatch(frames.values, None, uploaded(follows, frames.values))


def _start(learner: Learner, sample: Tensor, seed: int) -> Tensors:
    """If a GPU has no room for that, from ever less of the sample, which is in random order."""
    return whole_or_in_blocks(lambda blocks: learner.start(sample[blocks[0]], Fitting.seeded(seed)), sample, REMEDY)


def _moved(tensors: Tensors, device: torch.device) -> Tensors:
    return {name: tensor.to(device) for name, tensor in tensors.items()}
