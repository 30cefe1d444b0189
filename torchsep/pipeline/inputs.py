"""Checking the arrays that users hand in."""

import itertools
import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsep.io.arrays import MAX_CHANNELS, as_numbers
from torchsep.models.trained import Model, load_model
from torchsep.runtime.errors import ConfigError, InputError

MAX_SOURCES = 16
MIN_RATE, MAX_RATE = 4000, 384_000
# If one signal explains all but this share of the channels' energy, the rest is dither, hiss or a codec's noise.
MONO_WIDTH = 1e-3
MIN_RESPONSE_BINS = 33


def check_audio(audio: Any, sample_rate: Any) -> Tensor:
    """The audio as (channel, sample) or (batch, channel, sample)."""
    return check_shape(as_numbers(audio, "audio"), sample_rate)


def check_shape(waveform: Tensor, sample_rate: Any) -> Tensor:
    if not isinstance(sample_rate, numbers.Real) or not math.isfinite(sample_rate):
        raise InputError(f"sample_rate must be a number of hertz such as 44100, not {sample_rate!r}")
    shape = tuple(waveform.shape)
    if waveform.is_complex() or not 1 <= waveform.ndim <= 3:
        raise InputError(
            f"audio must be real and shaped (sample,), (channel, sample) or (batch, channel, sample), "
            f"not {waveform.dtype} {shape}"
        )
    if not waveform.numel():
        raise InputError(f"audio is empty: its shape is {shape}")
    waveform = torch.atleast_2d(waveform)
    channels, samples = waveform.shape[-2:]
    if channels > MAX_CHANNELS and channels > samples:
        raise InputError(f"audio has shape {shape}, which looks like (sample, channel); transpose it")
    check_limits(channels, float(sample_rate), "audio")
    return waveform


def check_limits(channels: int, sample_rate: float, what: str) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(f"{what} has {channels} channels and the limit is {MAX_CHANNELS}; use fewer")
    if not MIN_RATE <= sample_rate <= MAX_RATE:
        raise InputError(
            f"{what} has a sample rate of {sample_rate:.10g} Hz, and the limits are {MIN_RATE} and {MAX_RATE} Hz; "
            "resample it"
        )


def check_mixing(mixing: Any, channels: int) -> Tensor:
    """The mixing as (channel, source, freq or 1), complex unless it is a matrix of real gains."""
    matrix = as_numbers(mixing, "mixing")
    shape = tuple(matrix.shape)
    if matrix.ndim not in (2, 3) or shape[0] != channels or not matrix.numel():
        hint = "; transpose it" if matrix.ndim == 2 and shape[1] == channels else ""
        raise InputError(
            f"mixing has shape {shape}, but audio with {channels} channels needs "
            f"({channels}, source) gains or ({channels}, source, freq) responses{hint}"
        )
    matrix = matrix.reshape(*shape[:2], -1)
    if shape[1] > MAX_SOURCES:
        raise InputError(f"mixing has shape {shape}, which is {shape[1]} sources; the limit is {MAX_SOURCES}")
    for column in (matrix.abs().amax((0, 2)) == 0).nonzero().flatten().tolist():
        raise InputError(f"column {column + 1} of mixing is all zeros; give that source a gain or remove it")
    if matrix.shape[-1] > 1:
        return matrix.to(torch.complex128)
    return matrix.real.double() if not matrix.is_complex() or not matrix.imag.any() else matrix.to(torch.complex128)


def check_response_bins(given: int, bins: int) -> None:
    """Responses must be on the STFT's bins, or on those of an FFT whose size is a power of two."""
    if given not in (1, bins) and (given < MIN_RESPONSE_BINS or (given - 1).bit_count() != 1):
        raise InputError(
            f"mixing has {given} frequency bins; give {bins} to match the STFT, or the 2^k + 1 bins of "
            f"another one-sided FFT (at least {MIN_RESPONSE_BINS}), from 0 Hz to half the sample rate"
        )


def count_sources(n_sources: Any, mixing: Tensor | None) -> int | None:
    """How many sources the caller says there are, if they do."""
    if n_sources is None:
        return None if mixing is None else mixing.shape[-2]
    if not isinstance(n_sources, numbers.Integral) or not 1 <= int(n_sources) <= MAX_SOURCES:
        raise ConfigError(f"the number of sources must be a whole number from 1 to {MAX_SOURCES}, not {n_sources!r}")
    if mixing is not None and mixing.shape[-2] != n_sources:
        raise ConfigError(
            f"{n_sources} sources were asked for, but mixing has {mixing.shape[-2]} columns; drop one of the two"
        )
    return int(n_sources)


def check_models(models: Any) -> tuple[Model, ...]:
    """Models, or the paths of their files, as models of one sample rate."""
    if models is None:
        return ()
    listed = [models] if isinstance(models, Model | str | os.PathLike) else models
    if not isinstance(listed, Sequence) or not all(isinstance(model, Model | str | os.PathLike) for model in listed):
        raise ConfigError("models must be a list of what `train` or `load_model` returned, or of their files' paths")
    if not 1 <= len(listed) <= MAX_SOURCES:
        raise ConfigError(f"there are {len(listed)} models; give from 1 to {MAX_SOURCES}, one for each source")
    loaded = tuple(model if isinstance(model, Model) else load_model(model) for model in listed)
    for first, second in itertools.pairwise(model for model in loaded if model.codebooks):
        if first.sample_rate != second.sample_rate:
            raise ConfigError(
                f"models {first.name} and {second.name} do not fit together: their sample rates are "
                f"{first.sample_rate} and {second.sample_rate} Hz; train them with the same sample_rate"
            )
    return loaded


def count_modelled(sources: int | None, models: int) -> int:
    """How many sources there are, given this many models. One source may go without."""
    if sources is not None and (sources < 2 or sources - models not in (0, 1)):
        raise ConfigError(
            f"{models} model{'s' * (models > 1)} cannot separate {sources} source{'s' * (sources > 1)}; "
            "give a model for each of two or more sources, or for all but one"
        )
    return sources or max(models, 2)


def check_references(references: Any, shape: tuple[int, ...]) -> Tensor:
    """True images (..., source, channel, sample) of the audio."""
    images = as_numbers(references, "references")
    if images.ndim < 3 or images.is_complex() or images.shape[:-3] + images.shape[-2:] != shape:
        wanted = ", ".join(map(str, [*shape[:-2], "source", *shape[-2:]]))
        raise InputError(f"references have shape {tuple(images.shape)}; give real images shaped ({wanted})")
    return images
