"""One separation from start to end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from torchsep.compat.results import with_released_keys
from torchsep.config.method import Settings
from torchsep.kernels.fused.building import builds
from torchsep.kernels.parallel import in_batches
from torchsep.layers.base import Learned
from torchsep.layers.stack import StackCache
from torchsep.models.listening.classifier import ROOM
from torchsep.pipeline.batching import separate_blocks
from torchsep.pipeline.block import BlockResult, learn_positions, read_blocks
from torchsep.pipeline.listening import heard_as
from torchsep.pipeline.plan import Plan, make_plan
from torchsep.pipeline.recording import Recording, read_recording
from torchsep.pipeline.request import Request
from torchsep.pipeline.result import Details, Findings, Separation, gather
from torchsep.pipeline.survey import Survey
from torchsep.runtime.devices import exact_arithmetic
from torchsep.runtime.progress import Callback, tracking
from torchsep.runtime.workers import in_order, worker_threads

# A writer is given one group of a batch's items, and an iterator over stretches (..., source, channel, sample) of their
# stems.
Writer = Callable[[Plan, slice, Iterator[Tensor]], None]


def run(
    audio: Any,
    sample_rate: float | None,
    settings: Settings,
    given: Mapping[str, Any],
    write: Writer,
    *,
    details: bool = False,
    callback: Callback | None = None,
    cache: StackCache | None = None,
) -> tuple[Findings, Details | None]:
    """Separate a sound file or an array, with what is `given` of it as the arguments of `Request.checked`."""
    with torch.no_grad(), worker_threads(settings.device):
        # Read it through once, for its length, levels and faults.
        request = Request.checked(read_recording(audio, sample_rate), **given)
        if settings.method and settings.method.needs.own_channels:
            request = request.with_dead_channels()

        # Survey excerpts of it, and plan the work.
        with exact_arithmetic():
            survey = Survey(request, settings)
            plan = make_plan(request, settings, survey)
            excerpts = survey.for_positions(plan.rate, plan.turns) if plan.learns_positions else None
        groups, blocks = plan.groups, len(plan.blocks.ranges)
        builds.expect(plan.steps // plan.blocks_at_once, plan.points, plan.device)

        with tracking(plan.method.name, plan.steps, settings.run.progress, callback) as progress:
            # Learn the positions that all blocks share.
            held = [Learned()] * len(groups)
            if excerpts:
                learning = (partial(learn_positions, plan, items, excerpts, progress.tick) for items in groups)
                held = list(in_order(learning, plan.parallel and len(groups) > 1, progress.stop))

            # Separate each block.
            whole = len(groups) * blocks == 1
            tasks = (
                partial(separate_blocks, plan, batch, learned, progress.tick, details, cache if whole else None)
                for items, learned in zip(groups, held, strict=True)
                for batch in in_batches(read_blocks(plan, items), plan.blocks_at_once)
            )

            # Write the stems as they come.
            results: list[list[BlockResult]] = [[] for _ in groups]
            with closing(in_order(tasks, plan.parallel and not whole, progress.stop)) as batches:
                separated = chain.from_iterable(batches)
                for items, kept in zip(groups, results, strict=True):
                    write(plan, items, plan.blocks.crossfade(_stems(islice(separated, blocks), kept)))
                next(separated, None)  # so that the workers end as finished, not as stopped
        return gather(plan, results, held)


def separate_in_memory(
    audio: Any,
    sample_rate: float,
    settings: Settings,
    given: Mapping[str, Any],
    callback: Callback | None = None,
    cache: StackCache | None = None,
) -> Separation:
    """`run`, into one tensor."""
    images = torch.empty(0, dtype=settings.run.torch_dtype, device=settings.device)

    def write(plan: Plan, items: slice, stretches: Iterator[Tensor]) -> None:
        *batch, _, samples = plan.request.whole.shape
        images.resize_(*batch, len(plan.names), plan.channels, samples)
        done = 0
        for stretch in stretches:
            images[items][..., done : done + stretch.shape[-1]] = stretch
            done += stretch.shape[-1]

    findings, details = run(audio, sample_rate, settings, given, write, details=True, callback=callback, cache=cache)
    assert details is not None
    fields = {"images": images, "models": next(iter(details.block_models.values()))} | vars(findings) | vars(details)
    return Separation(**with_released_keys(findings.method, fields))


def hears_a_room(recording: Recording, settings: Settings, microphones: bool) -> bool:
    """Whether `auto` would separate it by where its sources stand in one."""
    with torch.no_grad(), worker_threads(settings.device), exact_arithmetic():
        survey = Survey(Request.checked(recording, microphones=microphones), settings)
        return survey.recording.channels > 1 and heard_as(survey) == ROOM


def _stems(separated: Iterator[tuple[Tensor, BlockResult]], results: list[BlockResult]) -> Iterator[Tensor]:
    for stems, result in separated:
        results.append(result)
        yield stems
