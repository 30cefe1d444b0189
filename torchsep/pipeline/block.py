"""Running a plan's stack on one block of a recording, at any level and rate."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.spatial.assignment import reorder
from torchsep.layers.base import Learned, Models, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.stack import StackCache, reordered, run_stack
from torchsep.layers.stems import Stem
from torchsep.models.activity import Spans, order_by_activity, tick_power
from torchsep.models.base import map_tensors
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.delays import order_left_to_right
from torchsep.models.spatial.full_rank import FullRank
from torchsep.pipeline import bands, masking, mono
from torchsep.pipeline.background import place_background
from torchsep.pipeline.plan import Plan
from torchsep.pipeline.recording import unit_level
from torchsep.pipeline.spans import activity_from, activity_in_seconds
from torchsep.pipeline.survey import Excerpt
from torchsep.runtime.devices import exact_arithmetic, within_memory
from torchsep.runtime.fitting import Fitting

Result = TypeVar("Result")
Activity = dict[str, Tensor]
# A constant offset is taken out first if it has this share of the sound's power. A smaller one may belong to a source.
LARGE_OFFSET = 0.03
# Keys of what the excerpts hold for every block.
ORDER, COVARIANCES = "order", "covariances"


@dataclass(frozen=True)
class Block:
    items: slice  # of a batch
    starts: list[int]  # its first sample; or that of each of several blocks, which then lie along the first axis
    audio: Tensor  # (..., channel, sample)
    estimates: Tensor | None = None  # (..., source, channel, sample)


@dataclass(frozen=True)
class BlockResult:
    """What a block showed, beside its stems."""

    histories: dict[str, Tensor]
    spatial: Spatial | None  # None after the first blocks, since all have the same
    energies: Tensor  # (..., source, channel), of the stems without their offsets, in float64
    powers: Tensor  # (..., source, tick), of the same
    activity: Mapping[str, Tensor]  # (..., tick), as it was given or a layer found it
    variance: Tensor | None  # (..., source, frame, freq); this and the models only if details were asked for
    models: dict[str, Models]


def read_blocks(plan: Plan, items: slice) -> Iterator[Block]:
    request, ranges = plan.request, plan.blocks.ranges
    estimates = request.estimates.stretches(items, ranges) if request.estimates else itertools.repeat(None)
    for samples, audio, rough in zip(ranges, request.whole.part(items).stretches(ranges), estimates, strict=False):
        yield Block(items, [samples.start], audio, rough)


def learn_positions(plan: Plan, items: slice, excerpt: Excerpt, tick: Callable[[], None]) -> Learned:
    """Run the stack on excerpts from the whole recording, for what it learns of the positions and the order."""
    waveform, estimates, seconds = map_tensors(lambda tensor: tensor[items], excerpt)
    if seconds is None:
        activity = _activity(plan, items, lambda spans, item: activity_from(spans, [0], waveform[item], plan.rate))
    else:
        activity = _activity(plan, items, lambda spans, item: activity_in_seconds(spans, seconds[item], waveform))
    mixture = replace(_mixture(plan, items, waveform, estimates), activity=activity)
    outcome = _on_device(plan, tick, lambda run: run_stack(plan.stack.layers, mixture, run))
    learned, last = outcome.learned, outcome.mixture
    assert last is not None
    if (order := _order(plan, last, partial(last.images, outcome.estimate))) is not None:
        learned |= Learned(positions={ORDER: order})
    if last.spatial.per_frequency:  # each block moves them a little, and may not hear every source
        learned |= Learned(positions={COVARIANCES: last.spatial.covariances()})
    return replace(learned, models={}).under("excerpts")


def separate_block(
    plan: Plan, block: Block, held: Learned, tick: Callable[[], None], details: bool, cache: StackCache | None = None
) -> tuple[Tensor, BlockResult]:
    """The block's stems (..., source, channel, sample), which sum to its audio unless they are mono."""
    recording = plan.request.whole.part(block.items)
    large = recording.offset.square().mean((-2, -1)) > LARGE_OFFSET * recording.loudness.mean(-1)
    offset = recording.offset * (large & (block.estimates is None))[..., None, None]
    block = replace(block, audio=block.audio - offset.to(block.audio))
    images, result = _on_device(plan, tick, lambda run: _separate(plan, block, held, run, details, cache))
    if plan.request.mono:
        return images, result
    return images.add_(offset.to(images).unsqueeze(-3) / images.shape[-3]), result


def _on_device(plan: Plan, tick: Callable[[], None], work: Callable[[Fitting], Result]) -> Result:
    """Every block, and every new try at one, starts from the same random numbers."""
    with torch.no_grad(), exact_arithmetic():
        return within_memory(lambda: work(replace(Fitting.seeded(plan.method.run.seed), tick=tick)), plan.device)


def _mixture(plan: Plan, items: slice, waveform: Tensor, estimates: Tensor | None) -> Mixture:
    """For a waveform of level 1 at the plan's rate."""
    shared = (plan.request.mixing is not None and plan.request.mixing.ndim == 3) or items == slice(None)
    return Mixture(
        waveform,
        plan.rate,
        plan.stft,
        tuple(map(Stem, plan.naming.first)),
        plan.positions if shared else map_tensors(lambda tensor: tensor[items], plan.positions),
        models=plan.stack.models,
        ordered=plan.ordered,
        trained=plan.stack.trained,
        labelled=frozenset(plan.request.spans),
        estimates=estimates,
        centre=plan.request.centre,
    )


def _activity(plan: Plan, items: slice, of_spans: Callable[[Mapping[str, Spans], slice], Activity]) -> Activity:
    """What is known before the stack runs. Each item of a batch has turns of its own."""
    if len(plan.turns) <= 1:
        return of_spans({**plan.request.spans, **next(iter(plan.turns), {})}, slice(None))
    each = [of_spans(plan.request.spans | turns, slice(n, n + 1)) for n, turns in enumerate(plan.turns[items])]
    return {name: torch.cat([item[name] for item in each]) for name in each[0]}


def _separate(
    plan: Plan, block: Block, held: Learned, fitting: Fitting, details: bool, cache: StackCache | None
) -> tuple[Tensor, BlockResult]:
    rate, channels = plan.request.recording.rate, plan.request.channels
    audio = block.audio if channels is None else block.audio[..., channels.kept, :]
    waveform, level = (x.to(plan.device, plan.method.run.torch_dtype) for x in unit_level(audio))
    images, tracks, result = _separate_live(plan, block, waveform, level.unsqueeze(-1), held, fitting, details, cache)
    images = masking.without_cancellation(images, waveform, rate)
    result = replace(result, spatial=None) if block.starts[0] else result
    if tracks:
        return tracks.of(images, plan.rate, rate).mul_(level.unsqueeze(-1)), result
    if channels:
        spread, waveform = channels.part(block.items).spread.to(images), block.audio.to(images) / level
        widened = spread.unsqueeze(-3) @ images
        images = widened.add_(masking.shared_out(waveform - widened.sum(-3), images, rate))
    # A little is left over; sharing it out makes the sum as exact as the precision allows.
    images += images.sum(-3).sub_(waveform).div_(-images.shape[-3]).unsqueeze(-3)
    return images.mul_(level.unsqueeze(-1)), result


def _separate_live(
    plan: Plan,
    block: Block,
    waveform: Tensor,
    level: Tensor,
    held: Learned,
    fitting: Fitting,
    details: bool,
    cache: StackCache | None,
) -> tuple[Tensor, mono.Tracks | None, BlockResult]:
    """The stems of the channels that count, for their waveform of level 1."""
    request, rate = plan.request, plan.request.recording.rate
    rough = None if block.estimates is None else block.estimates.to(waveform) / level
    narrow = map_tensors(lambda signal: resample(signal, rate, plan.rate), (waveform, rough))
    mixture = replace(_mixture(plan, block.items, *narrow), held=held.positions)
    if request.references is not None:
        truth = request.references[block.items].to(waveform) / level
        mixture = replace(mixture, references=resample(truth, rate, plan.rate))
    starts = [start / rate for start in block.starts]
    activity = _activity(
        plan, block.items, lambda spans, item: activity_from(spans, starts, narrow[0][item], plan.rate)
    )
    outcome = run_stack(plan.stack.layers, replace(mixture, activity=activity), fitting, cache)
    images, tracks, result = _conclude(plan, outcome, level, details)
    if plan.rate != rate:
        assert result.spatial is not None
        if rough is not None:  # above the band, the caller's stems stay as they are
            images = resample(images - narrow[1], plan.rate, rate, waveform.shape[-1]).add_(rough)
        elif plan.method.opening().stereo_top and waveform.shape[-2] == 2:
            images = bands.widen_stereo(images, plan.rate, waveform, rate)
        else:
            panned = not isinstance(result.spatial, Unlocated) and not result.spatial.per_frequency
            images = bands.widen(images, plan.rate, waveform, rate, result.spatial.vectors() if panned else None)
    return images, tracks, result


def _conclude(
    plan: Plan, outcome: Outcome, level: Tensor, details: bool
) -> tuple[Tensor, mono.Tracks | None, BlockResult]:
    """The stems of level 1, in the order of their names."""
    mixture = outcome.mixture
    assert mixture is not None
    images, learned = mixture.images(outcome.estimate), outcome.learned
    spatial = FullRank(mixture.held[COVARIANCES]) if COVARIANCES in mixture.held else mixture.spatial
    variance = outcome.estimate.variance * level.square() if details else None
    order = mixture.held[ORDER] if ORDER in mixture.held else _order(plan, mixture, lambda: images)
    if order is not None:
        order = order.expand(images.shape[:-2])
        images, spatial = reorder(images, order), spatial.reordered(order)
        variance = None if variance is None else reorder(variance, order)
    dry, (images, spatial, variance) = images, place_background(mixture, images, spatial, variance)
    tracks = mono.tracks(mixture, dry, images, spatial, plan.method.needs.own_channels) if plan.request.mono else None
    centred, scale = images - images.mean(-1, keepdim=True), level.squeeze(-1).double().square()
    energies = torch.linalg.vector_norm(centred, dim=-1).double().square() * scale
    powers = tick_power(centred, mixture.sample_rate) * scale
    # Reordering also gives a shared mixing the batch's axes, so it is done even if nothing moves.
    unmoved = torch.arange(mixture.sources, device=images.device).expand(*images.shape[:-3], -1)
    models = reordered(learned, unmoved if order is None else order).models if details else {}
    return images, tracks, BlockResult(learned.histories, spatial, energies, powers, mixture.activity, variance, models)


def _order(plan: Plan, mixture: Mixture, images: Callable[[], Tensor]) -> Tensor | None:
    """Which source (..., place) goes where: by the given spans, or else left to right. Any noise stays last.

    None if they are in order. Later layers may have moved two close sources in a room past each other.
    """
    if mixture.ordered or not (mixture.spatial.per_frequency or plan.naming.by_activity):
        return None
    count, batch = len(mixture.names), mixture.waveform.shape[:-2]
    places = torch.arange(mixture.sources, device=mixture.waveform.device).expand(*batch, -1)
    order = places[..., :count]
    if mixture.spatial.per_frequency:
        order = order_left_to_right(mixture.spatial.covariances()[..., :count, :, :], mixture.sample_rate)
        order = order.expand(*batch, -1)
    if plan.naming.by_activity:
        powers = reorder(tick_power(images()[..., :count, :, :], mixture.sample_rate), order)
        active = torch.zeros_like(powers)
        for place, name in enumerate(mixture.names):
            if name in mixture.labelled:
                active[..., place, :] = mixture.activity[name][..., : powers.shape[-1]] > 0
        order = order.gather(-1, order_by_activity(active, powers))
    return torch.cat([order, places[..., count:]], -1)
