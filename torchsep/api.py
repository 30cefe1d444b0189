"""`separate`: from a waveform, through a stack of layers, to one waveform per source."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep import inputs
from torchsep.audio.resampling import resample as resample_audio
from torchsep.errors import ConfigError, InputError
from torchsep.fitting import Fitting
from torchsep.methods.layer import run_stack
from torchsep.methods.mixture import Mixture
from torchsep.overrides import split_choice
from torchsep.plan import Plan, make_plan, pick_decoder, pick_method
from torchsep.progress import progress_bar
from torchsep.separation import Separation, assemble
from torchsep.spatial.mixing import resample, unit_columns
from torchsep.spatial.models import Anywhere, RankOne
from torchsep.spatial.panning import estimate_panning
from torchsep.spatial.survey import survey
from torchsep.spectral.model import Model

log = logging.getLogger(__name__)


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
            source may go without a model; it is learned from the recording, and comes last.
        vocal_spans: (start, end) pairs in seconds. No method takes them.
        references: The true images (..., source, channel, sample), which only `alignment=oracle` looks at.
        overrides: Hydra overrides, as on the command line: `["gsmm.states=16", "seed=1"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.

    Raises:
        InputError: The audio or the mixing cannot be used.
        ConfigError: A method, option or argument is unknown, missing or out of range.
    """
    if vocal_spans is not None:
        raise ConfigError("no method takes vocal_spans; leave them out")
    name, overrides = split_choice("method", str(method), overrides)
    rate, standard = sample_rate, inputs.check_audio(audio, sample_rate)
    level = _level(standard)
    standard = standard / level
    matrix = None if mixing is None else inputs.check_mixing(mixing, standard.shape[-2])
    sources, trained = inputs.count_sources(n_sources, matrix), inputs.check_models(models)
    truth = None if references is None else inputs.check_references(references, standard) / level.unsqueeze(-1)
    plan, sources = _choose(name, overrides, device, standard, float(rate), sources, matrix, trained)
    if truth is not None and truth.shape[-3] != sources:
        raise ConfigError(f"there are {truth.shape[-3]} references for {sources} sources; set n_sources to match")

    standard, level = standard.to(plan.device, plan.dtype), level.to(plan.device, plan.dtype)
    steps = sum(layer.steps for layer in plan.layers)
    with torch.no_grad(), progress_bar(plan.name, steps, plan.run.progress) as tick:
        mixture = _prepare(standard, float(rate), matrix, sources, trained, plan)
        if truth is not None:
            mixture = replace(mixture, references=truth.to(standard), ordered=mixture.ordered or not trained)
        fitting = Fitting(torch.Generator().manual_seed(plan.run.seed), plan.run.compile, tick)
        return assemble(run_stack(plan.layers, mixture, fitting), standard, float(rate), level, plan)


def _choose(
    name: str,
    overrides: Sequence[str],
    device: str | torch.device | None,
    waveform: Tensor,
    sample_rate: float,
    sources: int | None,
    matrix: Tensor | None,
    models: tuple[Model, ...],
) -> tuple[Plan, int]:
    """Settle the method and the number of sources, looking at the audio where they were left open."""
    picked = name
    if models:
        sources = inputs.count_modelled(sources, len(models))
        if name == "auto":
            picked = pick_decoder(models) if matrix is None else "lgm-priors"
    plan = None if picked == "auto" else make_plan(picked, overrides, device)
    if plan and plan.trained != bool(models):
        needs = "needs a trained model of each source; give them" if plan.trained else "takes no models; leave them out"
        raise ConfigError(f"method {plan.name} {needs}, or use method=auto")
    if plan is None or plan.spatial or matrix is not None:
        inputs.check_spatial(waveform)
    room = False
    if sources is None or (plan is None and matrix is None):
        scene = survey(waveform.to(torch.float32), sample_rate)
        if sources is None:
            log.info("found %d sources in a %s", scene.sources, "room recording" if scene.room else "panned mix")
        elif sources > scene.sources:
            log.warning(
                "%d sources were asked for, but only %d stand out by direction; "
                "if stems are empty or alike, ask for fewer",
                sources,
                scene.sources,
            )
        room, sources = scene.room, sources or scene.sources
    if plan is None:
        per_frequency = matrix is not None and matrix.is_complex()
        plan = make_plan(
            pick_method(waveform.shape[-2], sources, room=room, per_frequency=per_frequency), overrides, device
        )
    if name == "auto":
        log.info("auto picked the method %s", plan.name)
    for layer in plan.layers:
        layer.check(sources)
    return plan, sources


def _level(waveform: Tensor) -> Tensor:
    """Each item's root mean square, (..., 1, 1); 1 for silence. Going by the peak first avoids underflow."""
    peak = waveform.abs().amax((-2, -1), keepdim=True)
    return torch.where(peak > 0, peak * (waveform / peak).square().mean((-2, -1), keepdim=True).sqrt(), 1)


def _prepare(
    waveform: Tensor, sample_rate: float, matrix: Tensor | None, sources: int, models: tuple[Model, ...], plan: Plan
) -> Mixture:
    by_sound = matrix is None and not plan.layers[0].spatial
    if by_sound and plan.spatial:
        raise ConfigError(f"method {plan.name} uses positions that its first layer does not find; give the mixing")
    if waveform.shape[-1] < (window := plan.stft.at(sample_rate).length):
        raise InputError(
            f"the audio is too short to separate: {waveform.shape[-1]} samples, where one window takes {window}; "
            "use a longer recording or a smaller stft.length_ms"
        )
    if by_sound and sample_rate > (modelled := models[0].sample_rate):
        waveform, sample_rate = resample_audio(waveform, sample_rate, modelled), modelled
    stft = plan.stft.at(sample_rate)
    mixture = Mixture(waveform, sample_rate, stft, sources, models=models, ordered=by_sound or matrix is not None)
    if by_sound:
        return mixture.placed(Anywhere())
    if matrix is None:
        if plan.layers[0].blind:
            return mixture
        return mixture.placed(RankOne(estimate_panning(waveform, sample_rate, sources)))
    inputs.check_response_bins(matrix.shape[-1], stft.bins)
    dtype = plan.dtype.to_complex() if matrix.is_complex() else plan.dtype
    return mixture.placed(RankOne(resample(unit_columns(matrix), stft.bins).to(plan.device, dtype)))
