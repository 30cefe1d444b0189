"""`separate`: from a waveform, through a stack of layers, to one waveform per source."""

import os
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep import inputs, songs
from torchsep.fitting import Fitting
from torchsep.methods.layer import run_stack
from torchsep.overrides import split_choice
from torchsep.progress import progress_bar
from torchsep.request import Request, choose, prepare
from torchsep.separation import Separation, assemble
from torchsep.spectral.model import Model


def separate(
    audio: ArrayLike | Tensor,
    sample_rate: float,
    method: str | os.PathLike[str] = "auto",
    *,
    n_sources: int | None = None,
    mixing: ArrayLike | Tensor | None = None,
    models: Sequence[Model | str | os.PathLike[str]] | None = None,
    vocal_spans: Sequence[tuple[float, float]] | None = None,
    references: ArrayLike | Tensor | None = None,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
) -> Separation:
    """Separate a recording into its sources.

    Args:
        audio: (sample,), (channel, sample) or (batch, channel, sample), at any level. It is never modified.
        sample_rate: In hertz.
        method: A name from `torchsep methods`, layer names joined by hyphens, or the path of a YAML file.
        n_sources: How many sources to find; by default they are counted. They are returned left to right.
        mixing: (channel, source) gains or (channel, source, freq) complex responses, columns at any scale.
            Sources are returned in its order.
        models: Trained models or their paths, one per source, in the order in which sources are returned. One more
            source may go without a model; it is learned from the recording, and comes last. The voice methods take
            models of the voice and the music, a segmenter, or all three, in place of their own.
        vocal_spans: When the voice sings, as (start, end) pairs in seconds; by default the voice methods find out.
        references: The true images (..., source, channel, sample), for `alignment=oracle` and `voice-ideal`.
        overrides: Hydra overrides, as on the command line: `["gsmm.states=16", "seed=1"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.

    Raises:
        InputError: The audio, the mixing, a model file or the spans cannot be used.
        ConfigError: A method, option or argument is unknown, missing or out of range.
    """
    name, overrides = split_choice("method", str(method), overrides)
    waveform = inputs.check_audio(audio, sample_rate)
    level = _level(waveform)
    waveform = waveform / level
    matrix = None if mixing is None else inputs.check_mixing(mixing, waveform.shape[-2])
    request = Request(
        waveform=waveform,
        sample_rate=float(sample_rate),
        sources=inputs.count_sources(n_sources, matrix),
        mixing=matrix,
        models=inputs.check_models(models),
        spans=None if vocal_spans is None else songs.check_spans(vocal_spans, waveform.shape[-1] / sample_rate),
        references=None if references is None else inputs.check_references(references, waveform) / level.unsqueeze(-1),
    )
    plan, sources = choose(request, name, overrides, device)

    waveform, level = waveform.to(plan.device, plan.dtype), level.to(plan.device, plan.dtype)
    truth = None if request.references is None else request.references.to(waveform)
    request = replace(request, waveform=waveform, references=truth)
    steps = sum(layer.steps for layer in plan.layers)
    with torch.no_grad(), progress_bar(plan.name, steps, plan.run.progress) as tick:
        fitting = Fitting(torch.Generator().manual_seed(plan.run.seed), plan.run.compile, tick)
        outcome = run_stack(plan.layers, prepare(request, plan, sources), fitting)
    result = assemble(outcome, waveform, request.sample_rate, level, plan)
    if result.vocal_scores is None:
        return result
    spans = songs.used_spans(result.vocal_scores, request.spans, waveform.shape[-1] / sample_rate)
    return replace(result, vocal_spans=spans)


def _level(waveform: Tensor) -> Tensor:
    """Each item's root mean square, (..., 1, 1); 1 for silence. Going by the peak first avoids underflow."""
    peak = waveform.abs().amax((-2, -1), keepdim=True)
    return torch.where(peak > 0, peak * (waveform / peak).square_().mean((-2, -1), keepdim=True).sqrt(), 1)
