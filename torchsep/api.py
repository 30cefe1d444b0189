"""`separate`: from a waveform, through a stack of layers, to one waveform per source."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep import inputs
from torchsep.config import split_method
from torchsep.errors import ConfigError, InputError
from torchsep.fitting import Fitting
from torchsep.methods.layer import run_stack
from torchsep.methods.mixture import Mixture
from torchsep.plan import Plan, make_plan, pick_method
from torchsep.progress import progress_bar
from torchsep.spatial.mixing import resample, unit_columns
from torchsep.spatial.panning import estimate_panning

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate` found. Tensors are on the device that did the work, and lead with the input's batch axis.

    Attributes:
        images: (..., source, channel, sample); they sum over sources to the input.
        names: One name per source.
        method: The method that ran; never "auto".
        mixing: (..., channel, source) gains or (..., channel, source, freq) responses, with unit columns.
        variance: (..., source, frame, freq), the posterior variance of each source's STFT, in the input's units.
        log_likelihoods: For each layer, such as "1.mnmf", the mean log-likelihood per time-frequency point before
            each iteration, (..., iteration), for the input scaled to unit power.
        config: The resolved config, with every option spelled out.
    """

    images: Tensor = field(repr=False)
    names: list[str]
    method: str
    mixing: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)
    log_likelihoods: dict[str, Tensor] = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def separate(
    audio: ArrayLike | Tensor,
    sample_rate: float,
    method: str | os.PathLike[str] = "auto",
    *,
    n_sources: int | None = None,
    mixing: ArrayLike | Tensor | None = None,
    models: Sequence[Any] | None = None,
    vocal_spans: Sequence[tuple[float, float]] | None = None,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
) -> Separation:
    """Separate a recording into its sources.

    Args:
        audio: (channel, sample) or (batch, channel, sample), at any level. It is never modified.
        sample_rate: In hertz.
        method: A name from `torchsep methods`, layer names joined by hyphens, or the path of a YAML file.
        n_sources: How many sources to find. Their panning is estimated, and they are returned left to right.
        mixing: (channel, source) gains or (channel, source, freq) complex responses, columns at any scale.
            Sources are returned in its order.
        models: Trained source models. No method takes them yet.
        vocal_spans: (start, end) pairs in seconds. No method takes them yet.
        overrides: Hydra overrides, as on the command line: `["gsmm.states=16", "seed=1"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.

    Raises:
        InputError: The audio or the mixing cannot be used.
        ConfigError: A method, option or argument is unknown, missing or out of range.
    """
    if models is not None or vocal_spans is not None:
        raise ConfigError("no method takes models or vocal_spans yet; give n_sources or mixing for a stereo recording")
    name, overrides = split_method(str(method), overrides)
    waveform = inputs.check_audio(audio, sample_rate)
    level = _level(waveform)
    standard = waveform / level
    inputs.check_spatial(standard)
    matrix = None if mixing is None else inputs.check_mixing(mixing, waveform.shape[-2])
    sources = inputs.count_sources(n_sources, matrix)
    if name == "auto":
        name = pick_method(waveform.shape[-2], sources, per_frequency=matrix is not None and matrix.is_complex())
        log.info("auto picked the method %s", name)
    plan = make_plan(name, overrides, device)
    for layer in plan.layers:
        layer.check(sources)

    standard, level = standard.to(plan.device, plan.dtype), level.to(plan.device, plan.dtype)
    steps = sum(layer.steps for layer in plan.layers)
    with torch.no_grad(), progress_bar(plan.name, steps, plan.run.progress) as tick:
        fitting = Fitting(torch.Generator().manual_seed(plan.run.seed), plan.run.compile, tick)
        mixture = _prepare(standard, float(sample_rate), matrix, sources, plan)
        outcome = run_stack(plan.layers, mixture, fitting)
        images = mixture.images(outcome.estimate)
    # Rounding leaves a little over; sharing it out makes the sum as exact as the precision allows.
    images += (standard - images.sum(-3)).unsqueeze(-3) / sources
    level = level.unsqueeze(-1)
    return Separation(
        images=images.mul_(level),
        names=[f"source_{number}" for number in range(1, sources + 1)],
        method=plan.name,
        mixing=mixture.mixing.expand(*standard.shape[:-2], -1, -1, -1).squeeze(-1),
        variance=outcome.estimate.variance * level.square(),
        log_likelihoods=outcome.histories,
        config=plan.config,
    )


def _level(waveform: Tensor) -> Tensor:
    """Each item's root mean square, (..., 1, 1); 1 for silence. Going by the peak first avoids underflow."""
    peak = waveform.abs().amax((-2, -1), keepdim=True)
    return torch.where(peak > 0, peak * (waveform / peak).square().mean((-2, -1), keepdim=True).sqrt(), 1)


def _prepare(waveform: Tensor, sample_rate: float, matrix: Tensor | None, sources: int, plan: Plan) -> Mixture:
    stft = plan.stft.at(sample_rate)
    if waveform.shape[-1] < stft.length:
        raise InputError(
            f"the audio is too short to separate: {waveform.shape[-1]} samples, where one window takes {stft.length}; "
            "use a longer recording or a smaller stft.length_ms"
        )
    if matrix is None:
        return Mixture(waveform, stft, estimate_panning(waveform, stft, sources))
    inputs.check_response_bins(matrix.shape[-1], stft.bins)
    matrix = resample(unit_columns(matrix), stft.bins)
    return Mixture(
        waveform, stft, matrix.to(plan.device, plan.dtype.to_complex() if matrix.is_complex() else plan.dtype)
    )
