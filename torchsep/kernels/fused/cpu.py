"""The C++ forms, each under the name of its torch form. cpp/kernels.hpp and arrays.hpp have their signatures."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsep.kernels import fused
from torchsep.kernels.fused.batch import MAX_SOURCES, Batch, Flat, UnsuitableError, is_plain_kl, require
from torchsep.kernels.parallel import available_threads
from torchsep.kernels.signal.stft import fast_length
from torchsep.kernels.spatial import demixing, full_rank, ild_ipd
from torchsep.kernels.spatial.wiener import Likelihood, StereoFilter
from torchsep.kernels.spectral.gsmm import Expectation, Iteration
from torchsep.kernels.spectral.noisy import NoisyPower

FORMS: dict[str, Callable[..., Any]] = {}
IN_FLOAT64 = "iterative_projection", "row_factor_step", "gain_slopes", "row_images", "delayed_prediction"


@functools.cache
def extension() -> tuple[Any, str]:
    """The module, or None and why not."""
    try:
        return importlib.import_module("torchsep.kernels.fused._native"), ""
    except ModuleNotFoundError:
        return None, "the C++ extension was not built; install again where there is a C++17 compiler, GCC or Clang"
    except ImportError as error:
        return None, f"the C++ extension does not load: {error}"


@functools.cache
def instruction_sets() -> list[str]:
    """Those that can run here, fastest first."""
    return module.instruction_sets().split() if (module := extension()[0]) else []


def instruction_set() -> str | None:
    """The one in use. One that was chosen but cannot run gives way to the best that can."""
    sets = instruction_sets()
    return fused.chosen() if fused.chosen() in sets else next(iter(sets), None)


def usable(device: torch.device) -> bool:
    return bool(instruction_sets())


def run(name: str, arguments: tuple[Any, ...], options: dict[str, Any], device: torch.device) -> Any:
    try:
        return FORMS[name](*arguments, **options)
    except UnsuitableError:
        return None


def form(function: Callable[..., Any]) -> Callable[..., Any]:
    FORMS[function.__name__] = function
    return function


def _native(kernel: str, *arguments: Flat | float | None) -> None:
    plain: tuple[Any, ...] = tuple(
        _array(*argument) if isinstance(argument, tuple) else argument for argument in arguments
    )
    door = extension()[0].run if plain[0].itemsize == 4 else extension()[0].run_float64
    door(kernel, instruction_set(), available_threads(), plain)


def _array(tensor: Tensor, shape: tuple[int, ...]) -> Any:
    """Complex numbers become pairs."""
    values = tensor.numpy()
    return values.view(values.real.dtype).reshape(*shape, 2) if tensor.is_complex() else values.reshape(shape)


def _unbatched(tensor: Tensor) -> Flat:
    (flat,) = Batch((tensor, tensor.ndim)).inputs
    assert flat is not None
    return flat[0], flat[1][1:]


def _call(kernel: str, batch: Batch, outputs: Sequence[Tensor | None], *numbers: float) -> None:
    _native(kernel, *batch.inputs, *(None if output is None else batch.flat(output) for output in outputs), *numbers)


def _kl(kernel: str, target: Tensor, activations: Tensor, bases: Tensor, number: float) -> Tensor:
    batch = Batch((target, 2), (activations, 2), (bases, 2))
    out = batch.new(*(bases if kernel == "kl_bases" else activations).shape[-2:])
    _call(kernel, batch, [out], number)
    return out


@form
def kl_step(target: Tensor, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    bases = _kl("kl_bases", target, activations, bases, True)
    return _kl("kl_activations", target, activations, bases, 0), bases


@form
def activation_step(
    target: Tensor,
    activations: Tensor,
    bases: Tensor,
    cost: str,
    *,
    sparsity: Tensor | float = 0,
    continuity: float = 0,
    bin_weights: Tensor | None = None,
) -> Tensor:
    require(is_plain_kl(bases, cost, sparsity, continuity, bin_weights))
    return _kl("kl_activations", target, activations, bases.squeeze(-2), float(sparsity))


@form
def basis_slopes(target: Tensor, activations: Tensor, bases: Tensor, cost: str) -> tuple[Tensor, Tensor]:
    require(cost == "kl" and bases.shape[-2] == 1)
    numerator = _kl("kl_bases", target, activations, bases.squeeze(-2), False).unsqueeze(-2)
    return numerator, activations.sum(-2)[..., None, None].expand_as(numerator)


@form
def dictionary_statistics(
    target: Tensor, activations: Tensor, bases: Tensor, cost: str, sparsity: float = 0, continuity: float = 0
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    require(is_plain_kl(bases, cost, sparsity, continuity, None))
    batch = Batch((target, 2), (activations, 2), (bases.squeeze(-2), 2))
    updated, numerator = batch.new(*activations.shape[-2:]), batch.new(bases.shape[-3], bases.shape[-1])
    _call("kl_statistics", batch, [updated, numerator], sparsity)
    numerator = numerator.unsqueeze(-2)
    return (numerator, updated.sum(-2)[..., None, None].expand_as(numerator)), updated


@form
def noisy_step(data: NoisyPower, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch = Batch((data.power, 2), (data.noise, data.power.shape[-2:]), (activations, 2), (bases, 2))
    outputs = batch.new(*activations.shape[-2:]), batch.new(*bases.shape[-2:]), batch.new(activations.shape[-2])
    _call("noisy_nmf", batch, outputs)
    return *outputs[:2], outputs[2].sum(-1)


def _stereo(likelihood: Likelihood, weights: Tensor | None) -> list[tuple[Tensor | None, Any]]:
    if isinstance(likelihood, StereoFilter):
        terms = likelihood.separation, likelihood.cancelled_power, None
    elif isinstance(likelihood, full_rank.FullRankFilter) and likelihood.shapes.shape[-2] == 4:
        adjugates = likelihood.adjugates.expand(*likelihood.shapes.shape[:-1], likelihood.observed.shape[-1])
        terms = likelihood.separation, likelihood.observed, adjugates  # type: ignore[assignment]
    else:
        raise UnsuitableError
    require(terms[0].shape[-2] <= MAX_SOURCES)
    return [*((term, 3) for term in terms), (weights, terms[1].shape[-2:])]


@form
def multichannel_step(
    blocks: Sequence[tuple[slice, Likelihood, Tensor | None]], activations: Tensor, bases: Tensor, steady: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    require(len(blocks) == 1)
    batch = Batch(*_stereo(*blocks[0][1:]), (activations, 3), (bases, 3))
    outputs = batch.new(*activations.shape[-3:]), batch.new(*bases.shape[-3:]), batch.new(activations.shape[-2])
    _call("mnmf", batch, outputs, steady)
    return *outputs[:2], outputs[2].sum(-1)


@form
def lgm_step(local: Likelihood, prior: Tensor) -> tuple[Tensor, Tensor]:
    batch = Batch(*_stereo(local, None), (prior, 3))
    _call("lgm", batch, outputs := (batch.new(*prior.shape[-3:]), batch.new(prior.shape[-2])))
    return outputs[0], outputs[1].sum(-1)


def _images(kernel: str, spectrum: Tensor, spatial: tuple[Tensor, Any], prior: Tensor, *numbers: float) -> Tensor:
    sources, points = prior.shape[-3], spectrum.shape[-2:]
    require(spectrum.shape[-3] == 2 and sources <= MAX_SOURCES)
    batch = Batch((spectrum, 3), spatial, (prior, (sources, *points)))
    _call(kernel, batch, [images := batch.new(sources, 2, *points, dtype=torch.complex64)], *numbers)
    return images


@form
def rank_one_images(spectrum: Tensor, mixing: Tensor, prior: Tensor) -> Tensor:
    require(not mixing.is_complex() and mixing.shape[-1] == 1 and mixing.shape[-2] > 1)
    return _images("panned_images", spectrum, (mixing.squeeze(-1), 2), prior)


@form
def refined_mean(spectrum: Tensor, shapes: Tensor, prior: Tensor, iterations: int) -> Tensor:
    return _images(
        "full_rank_images", spectrum, (shapes, (*shapes.shape[-3:-1], spectrum.shape[-1])), prior, iterations
    )


@form
def factor_statistics(
    wiener: full_rank.FullRankFilter, activations: Tensor, bases: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    shape = (*wiener.shapes.shape[-3:-1], bases.shape[-1])
    require(shape[0] <= MAX_SOURCES and shape[1] == 4)
    batch = Batch(
        (wiener.observed, 3),
        (wiener.shapes, shape),
        (weights, wiener.observed.shape[-2:]),
        (activations, 3),
        (bases, 3),
    )
    _call("full_rank_statistics", batch, outputs := (batch.new(*shape), batch.new(*shape)))
    return outputs


@form
def update_shapes(shapes: Tensor, numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    require(shapes.shape[-2] == 4)
    batch = Batch((shapes, numerator.shape[-2:]), (numerator, 2), (denominator, 2))
    outputs = batch.new(*numerator.shape[-2:]), batch.new(1, numerator.shape[-1])
    _call("update_shapes", batch, outputs, full_rank.LOADING)
    return outputs


@form
def scatter(spectra: Tensor) -> Tensor:
    require(spectra.shape[-4] <= MAX_SOURCES and spectra.shape[-3] == 2)
    batch = Batch((spectra, 4))
    _call("scatter", batch, [out := batch.new(spectra.shape[-4], 4, spectra.shape[-1])])
    return out


def _clusters(
    cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor | None, width: int
) -> tuple[ild_ipd.Clusters, Tensor, Tensor | None]:
    (bins, size), shape = cues.features.shape[-3:-1], clusters.weights.shape[-3:]
    require(size in (4, 9) and shape[0] == bins and shape[-1] <= MAX_SOURCES)
    batch = Batch((cues.features, 3), (cues.weights, 4), (clusters.shapes, 4), (clusters.weights, 3), (frame_priors, 3))
    shapes, weights, scores = batch.new(*shape, size), batch.new(*shape), batch.new(*shape[:-1])
    heard = None if frame_priors is None else batch.new(*frame_priors.shape[-3:])
    _call("ild_ipd", batch, [shapes, weights, scores, heard], width, ild_ipd.LOADING, ild_ipd.MIN_WEIGHT)
    return ild_ipd.Clusters(shapes, weights), scores, heard


@form
def cluster_step(cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, newton: bool) -> tuple[ild_ipd.Clusters, Tensor]:
    require(not newton)
    return _clusters(cues, clusters, None, 1)[:2]


@form
def guided_step(cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor, width: int) -> tuple[Any, ...]:
    return _clusters(cues, clusters, frame_priors, width)[::2]


def _row_gains(gains: Tensor, bins: int) -> tuple[Tensor, tuple[int, ...]]:
    require(max(gains.shape[-3:-1]) <= MAX_SOURCES)
    return gains, (*gains.shape[-3:-1], bins)


@form
def iterative_projection(
    spectrum: Tensor, state: demixing.Demixing, gains: Tensor, prior: Tensor, weights: Tensor | None = None
) -> demixing.Demixing:
    size, frames, bins = spectrum.shape[-3:]
    variances = prior, (prior.shape[-3], frames, prior.shape[-1])
    batch = Batch(
        (spectrum, 3), (state.demixer, 3), (state.log_det, 1), _row_gains(gains, bins), variances, (weights, 2)
    )
    outputs = batch.new(size, size, bins, dtype=spectrum.dtype), batch.new(size, frames, bins), batch.new(bins)
    _call("iterative_projection", batch, outputs, demixing.LOADING * torch.finfo(spectrum.dtype).eps)
    return demixing.Demixing(*outputs)


@form
def row_factor_step(
    rows: demixing.Rows, activations: Tensor, bases: Tensor, weights: Tensor | None, steady: bool
) -> tuple[Tensor, Tensor, Tensor]:
    bins = bases.shape[-1]
    batch = Batch((rows.power, 3), _row_gains(rows.gains, bins), (weights, 2), (activations, 3), (bases, 3))
    outputs = batch.new(*activations.shape[-3:]), batch.new(*bases.shape[-3:]), batch.new(bins)
    _call("row_factors", batch, outputs, steady)
    return outputs


@form
def gain_slopes(rows: demixing.Rows, prior: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    gains = _row_gains(rows.gains, rows.power.shape[-1])
    batch = Batch((rows.power, 3), gains, (prior, (prior.shape[-3], *rows.power.shape[-2:])), (weights, 2))
    _call("gain_slopes", batch, outputs := (batch.new(*gains[1]), batch.new(*gains[1])))
    return outputs


@form
def row_images(spectrum: Tensor, demixer: Tensor, mixer: Tensor, gains: Tensor, prior: Tensor) -> Tensor:
    sources, points = prior.shape[-3], spectrum.shape[-2:]
    batch = Batch((spectrum, 3), (demixer, 3), (mixer, 3), _row_gains(gains, points[1]), (prior, (sources, *points)))
    _call("row_images", batch, [images := batch.new(sources, *spectrum.shape[-3:], dtype=spectrum.dtype)])
    return images


@form
def delayed_prediction(
    target: Tensor, regressors: Tensor, variances: Tensor, delay: int, taps: int, loading: float, groups: int = 1
) -> Tensor:
    require(max(regressors.shape[-3] * taps, delay) <= 1024)
    batch = Batch((target, 3), (regressors, 3), (variances, 2))
    predicted = batch.new(groups, *target.shape[-3:], dtype=target.dtype)
    _call("delayed_prediction", batch, [predicted], delay, taps, loading)
    return predicted


@form
def gsmm_iteration(
    data: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool, temperature: float = 1
) -> Iteration:
    (states, frames), bins = gains.shape[-2:], spectra.shape[-1]
    batch = Batch((data.power, 2), (data.noise, (frames, bins)), (weights, 1), (spectra, 2), (gains, 2))
    shapes = (states, frames), (frames,), (states, frames), (states, bins), (states,), (states, bins)
    _call("gsmm", batch, outputs := [batch.new(*shape) for shape in shapes], scaled, temperature)
    return Iteration(Expectation._make(outputs[:4]), *outputs[4:])


@form
def expect_blocked(
    data: NoisyPower,
    weights: Tensor,
    spectra: Tensor,
    gains: Tensor,
    scaled: bool,
    temperature: float = 1,
    bin_weights: Tensor | None = None,
) -> Expectation:
    require(bin_weights is None)
    return gsmm_iteration(data, weights, spectra, gains, scaled, temperature).expected


@form
def clean_statistics(
    power: Tensor, weights: Tensor, spectra: Tensor, scaled: bool, chosen: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    batch, frames = Batch((power, 2), (weights, 1), (spectra, 2), (chosen, 1)), power.shape[-2]
    outputs = batch.new(frames, spectra.shape[-2]), batch.new(*spectra.shape[-2:]), batch.new(frames)
    _call("clean_statistics", batch, outputs, scaled)
    return outputs[0].mT, outputs[1], outputs[2]


@form
def centre_products(centres: Tensor, points: Tensor) -> Tensor:
    batch = Batch((centres, 2), (points, 2))
    _call("centre_products", batch, [out := batch.new(centres.shape[-2], points.shape[-2])])
    return out


@form
def member_sums(members: Tensor, points: Tensor) -> Tensor:
    batch = Batch((members, 2), (points, 2))
    _call("member_sums", batch, [out := batch.new(members.shape[-2], points.shape[-1])])
    return out


@form
def chain_posteriors(likelihoods: Tensor, initial: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
    batch = Batch((likelihoods, 2), (initial, 1))
    posteriors, score = batch.new(*likelihoods.shape[-2:]), batch.new(1)
    _native("forward_backward", *batch.inputs, _unbatched(transitions), batch.flat(posteriors), batch.flat(score))
    return posteriors, score.squeeze(-1)


def _require_fast(length: int) -> None:
    require(length % 2 == 0 and fast_length(length) == length)


@form
def windowed_spectra(signal: Tensor, window: Tensor, hop: int, frames: int) -> Tensor:
    _require_fast(len(window))
    batch = Batch((signal, 1))
    spectrum = batch.new(frames, len(window) // 2 + 1, dtype=torch.complex64)
    _native("analyse", *batch.inputs, _unbatched(window), batch.flat(spectrum), hop)
    return spectrum


@form
def overlap_add(spectrum: Tensor, window: Tensor, hop: int, samples: int) -> Tensor:
    _require_fast(len(window))
    frames, bins = spectrum.shape[-2:]
    require(spectrum.is_complex() and bins == len(window) // 2 + 1 and 0 < samples <= frames * hop)
    batch = Batch((spectrum, 2))
    _native("synthesise", *batch.inputs, _unbatched(window), batch.flat(signal := batch.new(samples)), hop)
    return signal


@form
def filtered_signals(signals: Tensor, matrices: Tensor, analysis: Tensor, synthesis: Tensor, hop: int) -> Tensor:
    _require_fast(len(analysis))
    batch = Batch((signals, 2), (matrices, 4))
    _native(
        "filter",
        *batch.inputs,
        *map(_unbatched, (analysis, synthesis)),
        batch.flat(out := batch.new(*signals.shape[-2:])),
        hop,
    )
    return out


@form
def correlation(cross: Tensor, size: int, reach: int) -> Tensor:
    _require_fast(size)
    require(cross.is_complex() and 2 * reach < size)
    values = cross.real.new_empty(*cross.shape[:-1], 2 * reach + 1)
    _native(
        "correlate", _unbatched(cross.reshape(-1, cross.shape[-1])), _unbatched(values.view(-1, 2 * reach + 1)), size
    )
    return values


@form
def local_covariance(spectrum: Tensor, neighbourhood: tuple[int, int], real: bool) -> Tensor:
    require(spectrum.shape[-3] == 2)
    batch = Batch((spectrum, 3))
    _call("local_covariance", batch, [out := batch.new(2, 2, *spectrum.shape[-2:], 1 if real else 2)], *neighbourhood)
    return out.squeeze(-1) if real else torch.view_as_complex(out)


@form
def neighbour_sum(values: Tensor, reach: int) -> Tensor:
    require(not values.is_complex())
    batch = Batch((columns := values.flatten(-2), 2))
    _call("neighbour_sum", batch, [out := batch.new(*columns.shape[-2:])], reach)
    return out.view(values.shape)
