"""The result of a separation, and how the blocks' notes become one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from torchsep.audio.spans import TICKS_PER_SECOND, Spans, count_ticks
from torchsep.kernels.planes import add_up
from torchsep.pipeline import bands, songs
from torchsep.pipeline.blocks import Blocks
from torchsep.pipeline.request import Request
from torchsep.pipeline.stage import Notes, Stage
from torchsep.spatial.delays import locate
from torchsep.spatial.mixing import unit_columns
from torchsep.spatial.models import Anywhere, RankOne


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
    vocal_spans: Spans | list[Spans] | None = field(repr=False)
    vocal_scores: Tensor | None = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Separation(Findings):
    """What `separate` found. Tensors are on the device that did the work, and lead with the input's batch axis.

    Attributes:
        images: (..., source, channel, sample); they sum over sources to the input.
        names: One name per source.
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
        vocal_spans: From a voice method, the (start, end) pairs in seconds that it was given or found; a list of them
            for each item of a batch.
        vocal_scores: (..., tick), every 10 ms, positive within those spans and rising with the evidence for singing.
    """

    images: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)


def gather(
    notes: Sequence[Notes], blocks: Blocks, stage: Stage, request: Request, names: list[str]
) -> tuple[Findings, Tensor | None]:
    """The findings for the whole recording, and its variance if the notes hold that."""
    recording, spatial, rate = request.recording, notes[0].spatial, stage.modelled_rate
    energies = add_up(note.energies for note in notes)
    if isinstance(spatial, Anywhere):
        levels = energies.sqrt().mT.unsqueeze(-1)
        spatial = RankOne(unit_columns(levels).to(stage.plan.dtype))
    mixing, covariances = (
        x.expand(*recording.shape[:-2], -1, -1, -1) for x in (spatial.vectors(), spatial.covariances())
    )
    if mixing.shape[-1] > 1 and rate != recording.rate:
        mixing = bands.widen_responses(mixing, rate, recording.rate, stage.plan.stft.at(recording.rate).bins)
    scores = spans = variance = None
    if ticks := [note.vocal for note in notes if note.vocal is not None]:
        count = count_ticks(recording.samples, recording.rate)
        scores = blocks.splice(ticks, TICKS_PER_SECOND / recording.rate, count, -1)
        spans = songs.used_spans(scores, request.spans, recording.seconds)
        items = zip(energies.sum(-1).view(-1, 2), spans if scores.ndim > 1 else [spans], strict=True)
        for own, sung in items:
            songs.warn_if_one_sided(
                own, cast(Spans, sung), request.spans is not None, recording.seconds, stage.plan.trained
            )
    if frames := [note.variance for note in notes if note.variance is not None]:
        count = stage.stft.frames(round(recording.seconds * rate))
        variance = blocks.splice(frames, rate / recording.rate / stage.stft.hop, count, -2)
    pans, delays = locate(covariances, rate)
    return Findings(
        names=names,
        method=stage.plan.name,
        mixing=mixing.squeeze(-1),
        pans=pans,
        delays=delays,
        band_hz=rate / 2,
        log_likelihoods={key: torch.stack([n.histories[key] for n in notes]).mean(0) for key in notes[0].histories},
        config=stage.plan.config,
        vocal_spans=spans,
        vocal_scores=scores,
    ), variance
