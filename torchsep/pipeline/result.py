"""The result of a separation, and how the blocks' results become one."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, cast

import torch
from torch import Tensor

from torchsep.compat import results as released
from torchsep.kernels.planes import add_up
from torchsep.layers.base import Learned, Models, Separated
from torchsep.models.activity import TICKS_PER_SECOND, Spans, activity_by_level, count_ticks
from torchsep.models.base import map_tensors
from torchsep.models.spatial.base import Unlocated
from torchsep.models.spatial.delays import locate
from torchsep.models.spatial.mixing import unit_columns
from torchsep.models.spatial.rank_one import RankOne
from torchsep.pipeline import bands
from torchsep.pipeline.block import BlockResult
from torchsep.pipeline.plan import Plan
from torchsep.pipeline.spans import spans_of_items

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The part of a `Separation` that stays small however long the recording is."""

    names: list[str]
    method: str
    mixing: Tensor = field(repr=False)
    pans: Tensor
    delays: Tensor
    band_hz: float
    log_likelihoods: dict[str, Tensor] = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    spans: dict[str, Spans] | list[dict[str, Spans]] = field(repr=False)
    activity: dict[str, Tensor] = field(repr=False)
    reported: list[str] = field(repr=False)
    vocal_spans: Spans | list[Spans] | None = field(repr=False)
    vocal_scores: Tensor | None = field(repr=False)
    heard: dict[str, float] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Separation(Findings):
    """What `separate` found. Tensors are on the device that did the work, and lead with the input's batch axis.

    Attributes:
        images: (..., source, channel, sample); they sum over sources to the input. With `mono`, each has one channel
            and they do not.
        names: One name per source; then "noise" and "reverb", if a layer gives those a stem.
        method: The method that ran; never "auto".
        mixing: (..., channel, source) gains or (..., channel, source, freq) responses, with unit columns.
        pans: (..., source), from -1 (hard left) to 1, by the levels in the first and last channel.
        delays: (..., source), the seconds by which a source reaches the last channel before the first.
        band_hz: The top of the band that the stack modelled.
        variance: (..., source, frame, freq), the posterior variance of each source's STFT up to `band_hz`, in the
            input's units.
        log_likelihoods: For each layer, such as "1.mnmf", the mean log-likelihood per time-frequency point before
            each iteration, (..., iteration), for the input scaled to unit power.
        config: The resolved config, with every option spelled out.
        spans: Under each stem's name, the (start, end) pairs in seconds in which it sounds. For a batch, a list with
            such a mapping for each item.
        activity: Under each name, (..., tick) log odds every 10 ms, which are positive within the spans.
        reported: The names whose spans were given, or found by a layer. The others' are measured by their stems' level.
        vocal_spans: The `spans` of "voice" if they are reported, and otherwise None.
        vocal_scores: The same view of its `activity`.
        heard: If `auto` had to listen, the probabilities of "song", "talk", "room", "close microphones" and
            "panned mix"; for a batch, their means.
        models: What each layer fitted, under the keys of `log_likelihoods` and in its units: a model of
            `torchsep.models` with the axes (..., source), or a tuple with one for each source. For a recording in
            blocks, those of the first block.
        block_models: Those of every block, under its (start, end) in seconds.
    """

    images: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)
    models: dict[str, Any] = field(default_factory=dict, repr=False)
    block_models: dict[tuple[float, float], dict[str, Any]] = field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(released.migrated_pickle(state))


@dataclass(frozen=True)
class Details:
    """The part of a `Separation`, beside its stems, that grows with the recording."""

    variance: Tensor
    block_models: dict[tuple[float, float], dict[str, Models]]


def gather(
    plan: Plan, results: Sequence[Sequence[BlockResult]], held: Sequence[Learned]
) -> tuple[Findings, Details | None]:
    """From the results of each group's blocks. There are details if the results hold them."""
    parts = [_findings(plan, *group) for group in zip(plan.groups, results, held, strict=True)]
    findings = Findings(
        **{entry.name: _joined(entry.name, [getattr(x, entry.name) for x in parts]) for entry in fields(Findings)}
    )
    if results[0][0].variance is None:
        return findings, None
    recording, stft = plan.request.recording, plan.stft
    count, per_sample = stft.frames(round(recording.seconds * plan.rate)), plan.rate / recording.rate / stft.hop
    variances = [
        plan.blocks.splice([cast(Tensor, x.variance) for x in group], per_sample, count, -2) for group in results
    ]
    models = {
        (samples.start / recording.rate, samples.stop / recording.rate): _joined("models", [x.models for x in groups])
        for samples, groups in zip(plan.blocks.ranges, zip(*results, strict=True), strict=True)
    }
    return findings, Details(_joined("variance", variances), models)


def _findings(plan: Plan, items: slice, results: Sequence[BlockResult], held: Learned) -> Findings:
    request, rate, spatial = plan.request, plan.rate, results[0].spatial
    assert spatial is not None
    recording, energies = request.recording.part(items), add_up(result.energies for result in results)
    if isinstance(spatial, Unlocated):
        levels = energies.sqrt().mT.unsqueeze(-1)
        spatial = RankOne(unit_columns(levels).to(plan.method.run.torch_dtype))
    if request.channels:
        spatial = request.channels.part(items).widened(spatial)
    mixing, covariances = (
        x.expand(*recording.shape[:-2], -1, -1, -1) for x in (spatial.vectors(), spatial.covariances())
    )
    if mixing.shape[-1] > 1 and rate != recording.rate:
        mixing = bands.widen_responses(mixing, rate, recording.rate, plan.method.stft.at(recording.rate).bins)
    activity, reported = _activity(plan, results)
    spans = spans_of_items(activity, request.spans, recording.seconds)
    for item, totals in zip(spans, energies.sum(-1).view(len(spans), -1).tolist(), strict=True):
        _remark(plan, {name: item[name] for name in reported}, totals)
    named, batched = [{name: item[name] for name in plan.names} for item in spans], len(recording.shape) > 2
    histories = {key: torch.stack([x.histories[key] for x in results]).mean(0) for key in results[0].histories}
    pans, delays = locate(covariances, rate)
    return Findings(
        names=plan.names,
        method=plan.method.name,
        mixing=mixing.squeeze(-1),
        pans=pans,
        delays=delays,
        band_hz=rate / 2,
        log_likelihoods=held.histories | histories,
        config=plan.method.config,
        spans=named if batched else named[0],
        activity={name: activity[name] for name in plan.names},
        reported=[name for name in plan.names if name in reported],
        heard=plan.guess.probabilities,
        **released.views_of_the_voice(spans, activity, reported, batched),
    )


def _activity(plan: Plan, results: Sequence[BlockResult]) -> tuple[dict[str, Tensor], list[str]]:
    """Every stem's log odds (..., tick), and the names of those that were given or found and not measured."""
    recording = plan.request.recording

    def spliced(parts: list[Tensor]) -> Tensor:
        ticks = count_ticks(recording.samples, recording.rate)
        return plan.blocks.splice(parts, TICKS_PER_SECOND / recording.rate, ticks, -1)

    reported = [name for name in results[0].activity if all(name in result.activity for result in results)]
    measured = activity_by_level(spliced([result.powers for result in results])).to(plan.method.run.torch_dtype)
    found = {name: spliced([result.activity[name] for result in results]) for name in reported}
    return dict(zip(plan.names, measured.unbind(-2), strict=True)) | found, reported


def _remark(plan: Plan, spans: dict[str, Spans], energies: list[float]) -> None:
    """Of the layers that ran, the last with something to say is heard."""
    recording, labelled = plan.request.recording, frozenset(plan.request.spans)
    brief = Separated(
        dict(zip(plan.names, energies, strict=True)), spans, labelled, recording.seconds, recording.channels
    )
    if remarks := [remark for layer in plan.stack.running() if (remark := layer.remark(brief))]:
        log.warning("%s", remarks[-1])


def _joined(name: str, parts: Sequence[Any]) -> Any:
    """One field of the groups' results."""
    if len(parts) == 1:
        return parts[0]
    if name in ("log_likelihoods", "models", "activity"):
        return {key: map_tensors(_concatenated, *(part[key] for part in parts)) for key in parts[0]}
    if name.endswith("spans") and parts[0] is not None:
        return [spans for part in parts for spans in part]
    return _concatenated(*parts) if isinstance(parts[0], Tensor) else parts[0]


def _concatenated(*parts: Tensor) -> Tensor:
    """EM that has converged for a whole group stops, and its history would only have repeated its last value."""
    if parts[0].ndim < 2:
        return torch.cat(parts) if parts[0].ndim else parts[0]
    steps = torch.arange(max(part.shape[-1] for part in parts), device=parts[0].device)
    return torch.cat([x if x.shape[-1] == len(steps) else x[..., steps.clamp_max(x.shape[-1] - 1)] for x in parts])
