"""Separating audio that is in memory: a batch in groups of items that suit the device, and each group in blocks."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import torch

from torchsep.devices import free_bytes
from torchsep.pipeline.job import Job
from torchsep.pipeline.separation import Separation
from torchsep.pipeline.workers import in_order

# The stems' samples in one group on a CPU: past its cache, a larger batch is slower for each item.
CPU_GROUP_VALUES = 1 << 20
# What a stack holds at its peak, for each of those samples.
BYTES_PER_VALUE = 400


def separate_all(job: Job) -> Separation:
    groups, stopped = _groups(job), threading.Event()
    with job.progress(len(groups), stopped) as tick:
        if len(groups) == 1:
            return _separate(job, tick, stopped)
        tasks = (partial(_separate, job.part(items), tick, stopped) for items in groups)
        parts = list(in_order(tasks, job.plan, stopped))
    return Separation(
        **{own.name: _joined(own.name, [getattr(x, own.name) for x in parts]) for own in fields(parts[0])}
    )


def _groups(job: Job) -> list[slice]:
    shape, device = job.request.recording.shape, job.plan.device
    if len(shape) == 2:
        return [slice(None)]
    values = job.stage.sources * shape[-2] * len(job.blocks.ranges[0]) * job.stage.modelled_rate / job.stage.rate
    room = CPU_GROUP_VALUES if device.type == "cpu" else free_bytes(device) / BYTES_PER_VALUE
    size = math.ceil(shape[0] / math.ceil(shape[0] / max(1, room // values)))
    return [slice(start, start + size) for start in range(0, shape[0], size)]


def _separate(job: Job, tick: Callable[[], None], stopped: threading.Event) -> Separation:
    shape, done = job.request.recording.shape, 0
    images = torch.empty(*shape[:-2], len(job.names), *shape[-2:], dtype=job.plan.dtype, device=job.plan.device)
    for stretch in job.stems(tick, stopped, variance=True):
        images[..., done : done + stretch.shape[-1]] = stretch
        done += stretch.shape[-1]
    findings, variance = job.findings()
    assert variance is not None
    return Separation(images=images, variance=variance, **vars(findings))


def _joined(name: str, parts: Sequence[Any]) -> Any:
    """One field of the groups' results."""
    if name == "log_likelihoods":
        # EM that has converged for a whole group stops, and would only have repeated its last value.
        longest = {key: max(part[key].shape[-1] for part in parts) for key in parts[0]}
        return {key: torch.cat([_extended(part[key], length) for part in parts]) for key, length in longest.items()}
    if name == "vocal_spans" and parts[0] is not None:
        return [spans for part in parts for spans in part]
    return torch.cat(list(parts)) if isinstance(parts[0], torch.Tensor) else parts[0]


def _extended(history: torch.Tensor, length: int) -> torch.Tensor:
    return history[..., torch.arange(length, device=history.device).clamp_max(history.shape[-1] - 1)]
