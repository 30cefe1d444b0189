"""The Triton forms, each under the name of its torch form."""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsep.kernels.fused import trials
from torchsep.kernels.fused.batch import Batch, Flat, UnsuitableError, is_plain_kl, require
from torchsep.kernels.fused.building import builds
from torchsep.kernels.fused.samples import Sample
from torchsep.kernels.spatial import demixing, full_rank, ild_ipd
from torchsep.kernels.spatial.full_rank import FullRankFilter
from torchsep.kernels.spatial.wiener import Likelihood, StereoFilter
from torchsep.kernels.spectral.gsmm import Expectation, Iteration
from torchsep.kernels.spectral.noisy import NoisyPower

Form = TypeVar("Form", bound=Callable[..., Any])
FORMS: dict[str, Callable[..., Any]] = {}
IN_FLOAT64 = ()
# For each form, the tensor that a step passes over, and the sizes of the tiles that it is built for.
TILES: dict[str, Callable[..., tuple[Tensor, dict[str, int]]]] = {}
# Larger tiles would not fit a program's registers. `tl.dot` takes no axis under 16.
MOST_RANK, MOST_SOURCES, MOST_CHANNELS, MOST_COMPONENTS, MOST_STATES, LEAST_AXIS = 128, 8, 8, 256, 128, 16
# Smaller ranks share the KL kernels of this one, since those are bound by memory and each build takes seconds.
LEAST_KL_RANK = 32
# A few for each multiprocessor of a large card. Sums are split until a kernel has this many programs.
PROGRAMS = 512
# Fetching the next tiles ahead would take more shared memory than most cards have.
LARGE_TILES = {"num_stages": 1, "num_warps": 8}


@functools.cache
def kernels() -> tuple[Any, str]:
    """The module, or None and why not."""
    try:
        return importlib.import_module("torchsep.kernels.fused.gpu"), ""
    except Exception as error:  # Triton is missing on some systems, and fails in many ways on others
        return None, f"Triton does not load ({type(error).__name__}: {error})"


def usable(device: torch.device) -> bool:
    return kernels()[0] is not None


def run(name: str, arguments: tuple[Any, ...], options: dict[str, Any], device: torch.device) -> Any:
    """None if the torch form is to run. A variant that fails leaves the form's other sizes in use."""
    try:
        points, sizes = TILES[name](*arguments, **options)
    except UnsuitableError:
        return None
    variant = trials.TiledForm(name, device, tuple(sizes.items()))
    if variant not in trials.faults and not builds.allow(str(variant), device, points.numel()):
        return None
    if trials.fault(variant, FORMS[name]):
        return None
    try:
        return FORMS[name](*arguments, **options)
    except UnsuitableError:
        return None
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # other options than the trial's are built anew
        trials.give_up(variant, f"{type(error).__name__}: {error}")
        return None


def fault(name: str, device: torch.device) -> str:
    """Why a form cannot be used on this device at a usual size, or ""."""
    sizes = TILES[name](*Sample().arguments(name))[1]
    return trials.fault(trials.TiledForm(name, device, tuple(sizes.items())), FORMS[name])


def form(tiles: Callable[..., tuple[Tensor, dict[str, int]]]) -> Callable[[Form], Form]:
    """`tiles` takes the form's arguments, and raises UnsuitableError if no tile is large enough."""

    def register(function: Form) -> Form:
        FORMS[function.__name__], TILES[function.__name__] = function, tiles
        return function

    return register


def launch(kernel: str, programs: int, *arguments: Tensor | float, **sizes: int) -> None:
    with torch.cuda.device_of(arguments[0]):
        getattr(kernels()[0], kernel)[(programs,)](*arguments, **sizes)


def _strided(*inputs: Flat | None) -> list[Any]:
    """Each tensor and the stride of its batch axis. An absent one is never read, so the last stands in for it."""
    present = [flat for flat in inputs if flat]
    require(all(math.prod(shape[1:]) < 2**30 for _, shape in present))
    flats = (flat or present[-1] for flat in inputs)
    return [part for tensor, shape in flats for part in (_floats(tensor), math.prod(shape[1:]) * (shape[0] > 1))]


def _floats(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _tile(count: int, most: int, least: int = 1) -> int:
    require(count <= most)
    return max(least, 1 << (count - 1).bit_length())


def _splits(programs: int, tiles: int) -> int:
    """Into how many parts to split a sum over this many tiles, so that the card is full."""
    return min(tiles, math.ceil(PROGRAMS / programs))


def _kl_tiles(target: Tensor, activations: Tensor, *_: Any, **__: Any) -> tuple[Tensor, dict[str, int]]:
    return target, {"rank": _tile(activations.shape[-1], MOST_RANK, LEAST_KL_RANK)}


def _kl(kernel: str, target: Tensor, activations: Tensor, bases: Tensor, *sparsity: float) -> Tensor:
    (frames, rank), bins, tile = activations.shape[-2:], bases.shape[-1], {"FRAMES": 16, "BINS": 32 if sparsity else 16}
    batch = Batch((target, 2), (activations, 2), (bases, 2))
    out, blocks = (
        (batch.new(frames, rank), frames / tile["FRAMES"]) if sparsity else (batch.new(rank, bins), bins / tile["BINS"])
    )
    launch(
        kernel,
        batch.items * math.ceil(blocks),
        *_strided(*batch.inputs),
        out,
        frames,
        bins,
        rank,
        *sparsity,
        RANK=_tile(rank, MOST_RANK, LEAST_KL_RANK),
        num_stages=2,
        **tile,
    )
    return out


@form(_kl_tiles)
def kl_step(target: Tensor, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    bases = _kl("kl_bases", target, activations, bases)
    return _kl("kl_activations", target, activations, bases, 0.0), bases


@form(_kl_tiles)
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


def _stereo(wiener: Likelihood) -> list[tuple[Tensor, int]]:
    if not (isinstance(wiener, StereoFilter) or (isinstance(wiener, FullRankFilter) and wiener.shapes.shape[-2] == 4)):
        raise UnsuitableError
    require(wiener.separation.shape[-2] <= MOST_SOURCES)
    return [(wiener.separation, 3), (wiener.cancelled_power, 3)]


def _rescale(factor: Flat | None, sums: Tensor, out: Tensor, batch: Batch, steady: bool, root: bool) -> None:
    """From sums (..., split, 2, source, row, column). If `steady`, the last source stays."""
    size = math.prod(out.shape[-3:])
    moving, programs = size - steady * math.prod(out.shape[-2:]), batch.items * math.ceil(size / 1024)
    launch("rescale", programs, *_strided(factor), sums, out, size, sums.shape[-5], moving, int(root), SIZE=1024)


def _normalise(activations: Tensor, bases: Tensor, outputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    (frames, rank), bins = activations.shape[-2:], bases.shape[-1]
    launch("normalise", bases.numel() // bins, activations, bases, *outputs, frames, bins, rank, SIZE=256)
    return outputs


@form(lambda activations, bases: (bases, {}))
def normalise(activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    require(activations.shape[:-2] == bases.shape[:-2] and activations.dtype == bases.dtype)
    outputs = activations.new_empty(activations.shape), bases.new_empty(bases.shape)
    return _normalise(activations.contiguous(), bases.contiguous(), outputs)


def _factor_tiles(wiener: Likelihood, activations: Tensor, *_: Any) -> tuple[Tensor, dict[str, int]]:
    sources, rank = _tile(activations.shape[-3], MOST_SOURCES), _tile(activations.shape[-1], MOST_RANK, LEAST_AXIS)
    require(sources * rank <= MOST_COMPONENTS)
    observed = wiener.observed if isinstance(wiener, FullRankFilter) else _stereo(wiener)[1][0]
    require(not isinstance(wiener, FullRankFilter) or wiener.shapes.shape[-2] == 4)
    return observed, {"sources": sources, "rank": rank}


def _factor_sizes(wiener: Likelihood, activations: Tensor, weights: Tensor | None) -> dict[str, int]:
    tiles = {name.upper(): size for name, size in _factor_tiles(wiener, activations)[1].items()}
    return {"WEIGHTED": weights is not None, **tiles, "FRAMES": 16, "BINS": 16, **LARGE_TILES}


@form(lambda blocks, activations, *_, **__: _factor_tiles(blocks[0][1], activations))
def multichannel_step(
    blocks: Sequence[tuple[slice, Likelihood, Tensor | None]], activations: Tensor, bases: Tensor, steady: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    (sources, frames, rank), bins, (_, wiener, weights) = activations.shape[-3:], bases.shape[-1], blocks[0]
    require(len(blocks) == 1)
    sizes, terms = _factor_sizes(wiener, activations, weights), _stereo(wiener)
    batch = Batch(*terms, (weights, (frames, bins)), (activations, 3), (bases, 3))
    rows, columns = batch.new(sources, frames, rank), batch.new(sources, rank, bins)
    counts, down, across = (sources, frames, bins, terms[0][0].shape[-1], rank), -(-frames // 16), -(-bins // 16)

    splits = _splits(batch.items * down, across)
    sums, scores = batch.new(splits, 2, sources, frames, rank), batch.new(splits * frames)
    given = *_strided(*batch.inputs), sums, scores, *counts, splits
    launch("mnmf_activations", batch.items * splits * down, *given, **sizes)
    _rescale(batch.inputs[3], sums, rows, batch, steady, root=False)

    splits = _splits(batch.items * across, down)
    sums = batch.new(splits, 2, sources, rank, bins)
    given = *_strided(*batch.inputs[:3], batch.flat(rows), batch.inputs[4]), sums, *counts, splits
    launch("mnmf_bases", batch.items * splits * across, *given, **sizes)
    _rescale(batch.inputs[4], sums, columns, batch, steady=False, root=False)
    return *_normalise(rows, columns, (rows, columns)), scores.sum(-1)


@form(lambda local, prior: (prior, {"sources": _tile(prior.shape[-3], MOST_SOURCES)}))
def lgm_step(local: Likelihood, prior: Tensor) -> tuple[Tensor, Tensor]:
    (sources, frames, bins), terms = prior.shape[-3:], _stereo(local)
    batch = Batch(*terms, (prior, 3))
    outputs = batch.new(sources, frames, bins), batch.new(frames)
    given = *_strided(*batch.inputs), *outputs, sources, frames, bins, terms[0][0].shape[-1]
    launch("lgm", batch.items * math.ceil(frames / 2), *given, SOURCES=_tile(sources, MOST_SOURCES), FRAMES=2, BINS=64)
    return outputs[0], outputs[1].sum(-1)


@form(_factor_tiles)
def factor_statistics(
    wiener: FullRankFilter, activations: Tensor, bases: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    (sources, frames, rank), bins = activations.shape[-3:], bases.shape[-1]
    sizes, shape, across = _factor_sizes(wiener, activations, weights), (sources, 4, bins), math.ceil(bins / 16)
    batch = Batch((wiener.observed, 3), (wiener.shapes, shape), (weights, (frames, bins)), (activations, 3), (bases, 3))
    splits = _splits(batch.items * across, math.ceil(frames / 16))
    sums = batch.new(splits, 2, *shape)
    given = *_strided(*batch.inputs), sums, sources, frames, bins, rank, splits
    launch("full_rank_statistics", batch.items * splits * across, *given, **sizes)
    numerator, denominator = sums.movedim(-4, 0).sum(-4)
    return numerator, denominator


@form(lambda shapes, *_: (shapes, {}))
def update_shapes(shapes: Tensor, numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    require(shapes.shape[-2] == 4)
    batch, bins = Batch((shapes, numerator.shape[-2:]), (numerator, 2), (denominator, 2)), numerator.shape[-1]
    outputs = batch.new(4, bins), batch.new(1, bins)
    given = *_strided(*batch.inputs), *outputs, bins, full_rank.LOADING
    launch("update_shapes", batch.items * math.ceil(bins / 128), *given, BINS=128)
    return outputs


def _row_tiles(rows: demixing.Rows, *_: Any) -> tuple[Tensor, dict[str, int]]:
    return rows.power, {"sources": _tile(rows.gains.shape[-3], MOST_SOURCES)}


def _row_gains(gains: Tensor, bins: int) -> tuple[Tensor, tuple[int, ...]]:
    return gains, (*gains.shape[-3:-1], bins)


@form(_row_tiles)
def row_factor_step(
    rows: demixing.Rows, activations: Tensor, bases: Tensor, weights: Tensor | None, steady: bool
) -> tuple[Tensor, Tensor, Tensor]:
    (size, frames, bins), (sources, _, rank) = rows.power.shape[-3:], activations.shape[-3:]
    batch = Batch((rows.power, 3), _row_gains(rows.gains, bins), (weights, 2), (activations, 3), (bases, 3))
    sizes = {"WEIGHTED": weights is not None, "SOURCES": _tile(sources, MOST_SOURCES), "POINTS": 256}

    def slopes_under(columns: Tensor) -> tuple[Tensor, Tensor]:
        products = batch.flat((activations @ columns).expand(*batch.shape, -1, -1, -1).contiguous())
        outputs = batch.new(1, 2, sources, frames, bins), batch.new(frames, bins)
        given = *_strided(*batch.inputs[:3], products), *outputs, sources, size, frames * bins, bins
        launch("row_slopes", batch.items * math.ceil(frames * bins / 256), *given, **sizes)
        return outputs

    new_rows, columns = batch.new(sources, frames, rank), batch.new(sources, rank, bins)
    slopes, scores = slopes_under(bases)
    _rescale(batch.inputs[4], activations.mT[..., None, None, :, :, :] @ slopes, columns, batch, False, root=True)
    sums = slopes_under(columns)[0] @ columns.mT[..., None, None, :, :, :]
    _rescale(batch.inputs[3], sums, new_rows, batch, steady, root=True)
    return *_normalise(new_rows, columns, (new_rows, columns)), scores.sum(-2)


@form(_row_tiles)
def gain_slopes(rows: demixing.Rows, prior: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    (size, frames, bins), sources = rows.power.shape[-3:], prior.shape[-3]
    batch = Batch((rows.power, 3), _row_gains(rows.gains, bins), (weights, 2), (prior, (sources, frames, bins)))
    outputs = batch.new(sources, size, bins), batch.new(sources, size, bins)
    sizes = {"WEIGHTED": weights is not None, "SOURCES": _tile(sources, MOST_SOURCES), "FRAMES": 16, "BINS": 16}
    given = *_strided(*batch.inputs), *outputs, sources, size, frames, bins
    launch("gain_slopes", batch.items * size * math.ceil(bins / 16), *given, **sizes)
    return outputs


def _projection_tiles(spectrum: Tensor, state: Any, gains: Tensor, *_: Any) -> tuple[Tensor, dict[str, int]]:
    sources, channels = gains.shape[-3:-1]
    return spectrum, {"sources": _tile(sources, MOST_SOURCES), "channels": _tile(channels, MOST_CHANNELS, 2)}


@form(_projection_tiles)
def iterative_projection(
    spectrum: Tensor, state: demixing.Demixing, gains: Tensor, prior: Tensor, weights: Tensor | None = None
) -> demixing.Demixing:
    (size, frames, bins), sources, bands = spectrum.shape[-3:], prior.shape[-3], prior.shape[-1]
    tiles, variances = _projection_tiles(spectrum, state, gains)[1], (prior, (sources, frames, bands))
    batch = Batch(
        (spectrum, 3), (state.demixer, 3), (state.log_det, 1), _row_gains(gains, bins), variances, (weights, 2)
    )
    outputs = batch.new(size, size, bins, dtype=torch.complex64), batch.new(size, frames, bins), batch.new(bins)
    loading = demixing.LOADING * torch.finfo(torch.float32).eps
    given = *_strided(*batch.inputs), *map(_floats, outputs), sources, size, frames, bins, bands, loading
    sizes = {"WEIGHTED": weights is not None, "SOURCES": tiles["sources"], "SIZE": tiles["channels"], "FRAMES": 32}
    launch("iterative_projection", batch.items * bins, *given, **sizes, num_stages=1)
    return demixing.Demixing(*outputs)


def _cluster_tiles(cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, *_: Any, **__: Any) -> tuple[Tensor, dict[str, int]]:
    require(cues.features.shape[-2] == 4)
    return cues.features, {"sources": _tile(clusters.weights.shape[-1], MOST_SOURCES)}


def _state_tiles(data: NoisyPower, weights: Tensor, *_: Any, **__: Any) -> tuple[Tensor, dict[str, int]]:
    """Each state passes over the data."""
    states = weights.shape[-1]
    return data.power.expand(states, *data.power.shape), {"rank": _tile(states, MOST_STATES)}


def _clusters(
    cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor | None, width: int
) -> tuple[ild_ipd.Clusters, Tensor, Tensor]:
    (bins, size, frames), shape = cues.features.shape[-3:], clusters.weights.shape[-3:]
    require(size == 4 and shape[0] == bins)
    batch = Batch((cues.features, 3), (cues.weights, 4), (clusters.shapes, 4), (clusters.weights, 3), (frame_priors, 3))
    found, scores = ild_ipd.Clusters(batch.new(*shape, 4), batch.new(*shape)), batch.new(*shape[:-1])
    posteriors = scores if frame_priors is None else batch.new(*shape, frames)
    given = *_strided(*batch.inputs), *found, scores, posteriors, *shape, frames, width
    sizes = {"GUIDED": frame_priors is not None, "SOURCES": _tile(shape[-1], MOST_SOURCES), "FRAMES": 128}
    launch("ild_ipd", scores.numel(), *given, ild_ipd.LOADING, ild_ipd.MIN_WEIGHT, **sizes)
    return found, scores, posteriors


@form(_cluster_tiles)
def cluster_step(cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, newton: bool) -> tuple[ild_ipd.Clusters, Tensor]:
    require(not newton)
    return _clusters(cues, clusters, None, 1)[:2]


@form(_cluster_tiles)
def guided_step(
    cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor, width: int
) -> tuple[ild_ipd.Clusters, Tensor]:
    found, _, posteriors = _clusters(cues, clusters, frame_priors, width)
    return found, ild_ipd.band_sums(posteriors, width)


@form(_state_tiles)
def gsmm_iteration(
    data: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool, temperature: float = 1
) -> Iteration:
    (states, frames), bins = gains.shape[-2:], spectra.shape[-1]
    padded = _tile(states, MOST_STATES)
    batch = Batch((data.power, 2), (data.noise, (frames, bins)), (weights, 1), (spectra, 2), (gains, 2))
    found = Expectation(
        batch.new(states, frames), batch.new(frames), batch.new(states, frames), batch.new(states, bins)
    )
    result, counts = Iteration(found, batch.new(states), batch.new(states, bins)), (states, frames, bins)
    tile = {"SCALED": scaled, "STATES": padded, "BINS": min(256, 2048 // padded)}
    launch(
        "gsmm_frames", batch.items * frames, *_strided(*batch.inputs), *found[:3], *counts, float(temperature), **tile
    )
    given = *_strided(*batch.inputs[:2], *batch.inputs[3:]), found.responsibilities, found.gains
    launch(
        "gsmm_states",
        batch.items * states * math.ceil(bins / 64),
        *given,
        found.slope,
        *result[1:],
        *counts,
        FRAMES=16,
        BINS=64,
    )
    return result


@form(_state_tiles)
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
