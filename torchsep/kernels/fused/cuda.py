"""The Triton forms, each under the name of its torch form. Each must match that on a device before it is used."""

import functools
import importlib
import logging
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsep.kernels import fused
from torchsep.kernels.fused import samples
from torchsep.kernels.fused.batch import Batch, Flat, UnsuitableError, is_plain_kl, require
from torchsep.kernels.spatial import full_rank, ild_ipd
from torchsep.kernels.spatial.full_rank import FullRankFilter
from torchsep.kernels.spatial.wiener import Likelihood, StereoFilter
from torchsep.kernels.spectral.gsmm import Expectation, Iteration
from torchsep.kernels.spectral.noisy import NoisyPower

FORMS: dict[str, Callable[..., Any]] = {}
# Larger tiles would not fit a program's registers. `tl.dot` takes no axis under 16.
MOST_RANK, MOST_SOURCES, MOST_COMPONENTS, MOST_STATES, LEAST_AXIS = 128, 8, 256, 128, 16

log = logging.getLogger(__name__)
_lock = threading.Lock()
# For each form and device that was tried: why it is not used, or "".
faults: dict[tuple[str, torch.device], str] = {}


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
    if name not in FORMS or fault(name, device):
        return None
    try:
        return FORMS[name](*arguments, **options)
    except UnsuitableError:
        return None
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # each new size of tile is built anew
        _give_up(name, device, f"{type(error).__name__}: {error}")
        return None


def fault(name: str, device: torch.device) -> str:
    """Why a form cannot be used on this device, or "". The first call compares it with its torch form."""
    with _lock:
        if (name, device) not in faults:
            try:
                with torch.enable_grad():  # which keeps every fused form out, in this thread only
                    arguments = samples.Sample(device=device).arguments(name)
                    wanted = fused.TORCH_FORMS[name](*arguments)
                error = samples.difference(FORMS[name](*arguments), wanted)
                faults[name, device] = ""
                if not error < samples.TOLERANCE:
                    _give_up(name, device, f"it differs from the torch form by {error:.1e}")
            except torch.cuda.OutOfMemoryError:
                raise
            except Exception as failure:
                _give_up(name, device, f"{type(failure).__name__}: {failure}")
        return faults[name, device]


def _give_up(name: str, device: torch.device, cause: str) -> None:
    cause = " ".join(cause.split())[:240]
    if not any(why for (other, place), why in faults.items() if place == device and other != name):
        log.warning(
            "a Triton kernel does not work on %s, so its torch form runs; see `torchsep info` (%s: %s)",
            device,
            name,
            cause,
        )
    faults[name, device] = cause


def form(function: Callable[..., Any]) -> Callable[..., Any]:
    FORMS[function.__name__] = function
    return function


def launch(kernel: str, programs: int, *arguments: Tensor | float, **sizes: int) -> None:
    with torch.cuda.device_of(arguments[0]):
        getattr(kernels()[0], kernel)[(programs,)](*arguments, **sizes)


def _strided(*inputs: Flat | None) -> list[Any]:
    """Each tensor and the stride of its batch axis. An absent one is never read, so the first stands in for it."""
    present = [flat for flat in inputs if flat]
    require(all(math.prod(shape[1:]) < 2**31 for _, shape in present))
    flats = (flat or present[0] for flat in inputs)
    tensors = [(tensor, math.prod(shape[1:]) * (shape[0] > 1)) for tensor, shape in flats]
    return [part for pair in tensors for part in pair]


def _tile(count: int, least: int = 1) -> int:
    return max(least, 1 << (count - 1).bit_length())


def _kl(kernel: str, target: Tensor, activations: Tensor, bases: Tensor, *sparsity: float) -> Tensor:
    (frames, rank), bins, tile = activations.shape[-2:], bases.shape[-1], {"FRAMES": 16, "BINS": 32}
    require(rank <= MOST_RANK)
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
        RANK=_tile(rank, LEAST_AXIS),
        **tile,
    )
    return out


@form
def kl_step(target: Tensor, activations: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    bases = _kl("kl_bases", target, activations, bases)
    return _kl("kl_activations", target, activations, bases, 0.0), bases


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


def _stereo(wiener: Likelihood) -> list[tuple[Tensor, int]]:
    if not (isinstance(wiener, StereoFilter) or (isinstance(wiener, FullRankFilter) and wiener.shapes.shape[-2] == 4)):
        raise UnsuitableError
    require(wiener.separation.shape[-2] <= MOST_SOURCES)
    return [(wiener.separation, 3), (wiener.cancelled_power, 3)]


def _factor_sizes(activations: Tensor, weights: Tensor | None) -> dict[str, int]:
    sources, rank = _tile(activations.shape[-3]), _tile(activations.shape[-1], LEAST_AXIS)
    require(sources <= MOST_SOURCES and sources * rank <= MOST_COMPONENTS)
    return {"WEIGHTED": weights is not None, "SOURCES": sources, "RANK": rank, "FRAMES": 16, "BINS": 16}


@form
def multichannel_step(
    blocks: Sequence[tuple[slice, Likelihood, Tensor | None]], activations: Tensor, bases: Tensor, steady: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    (sources, frames, rank), bins, (_, wiener, weights) = activations.shape[-3:], bases.shape[-1], blocks[0]
    require(len(blocks) == 1)
    sizes, terms = _factor_sizes(activations, weights), _stereo(wiener)
    batch = Batch(*terms, (weights, (frames, bins)), (activations, 3), (bases, 3))
    rows, columns, scores = batch.new(sources, frames, rank), batch.new(sources, rank, bins), batch.new(frames)
    counts = sources, frames, bins, terms[0][0].shape[-1], rank
    launch(
        "mnmf_activations",
        batch.items * math.ceil(frames / 16),
        *_strided(*batch.inputs),
        rows,
        scores,
        *counts,
        **sizes,
    )
    if steady:
        rows[..., -1, :, :] = activations[..., -1, :, :]
    halfway = _strided(*batch.inputs[:3], batch.flat(rows), batch.inputs[4])
    launch("mnmf_bases", batch.items * math.ceil(bins / 16), *halfway, columns, *counts, **sizes)
    launch("normalise", batch.items * sources * rank, rows, columns, frames, bins, rank, SIZE=256)
    return rows, columns, scores.sum(-1)


@form
def lgm_step(local: Likelihood, prior: Tensor) -> tuple[Tensor, Tensor]:
    (sources, frames, bins), terms = prior.shape[-3:], _stereo(local)
    batch = Batch(*terms, (prior, 3))
    outputs = batch.new(sources, frames, bins), batch.new(frames)
    given = *_strided(*batch.inputs), *outputs, sources, frames, bins, terms[0][0].shape[-1]
    launch("lgm", batch.items * math.ceil(frames / 2), *given, SOURCES=_tile(sources), FRAMES=2, BINS=64)
    return outputs[0], outputs[1].sum(-1)


@form
def factor_statistics(
    wiener: FullRankFilter, activations: Tensor, bases: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    (sources, frames, rank), bins, sizes = activations.shape[-3:], bases.shape[-1], _factor_sizes(activations, weights)
    require(wiener.shapes.shape[-2] == 4)
    shape = sources, 4, bins
    batch = Batch((wiener.observed, 3), (wiener.shapes, shape), (weights, (frames, bins)), (activations, 3), (bases, 3))
    outputs = batch.new(*shape), batch.new(*shape)
    given = *_strided(*batch.inputs), *outputs, sources, frames, bins, rank
    launch("full_rank_statistics", batch.items * math.ceil(bins / 16), *given, **sizes)
    return outputs


@form
def update_shapes(shapes: Tensor, numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    require(shapes.shape[-2] == 4)
    batch, bins = Batch((shapes, numerator.shape[-2:]), (numerator, 2), (denominator, 2)), numerator.shape[-1]
    outputs = batch.new(4, bins), batch.new(1, bins)
    given = *_strided(*batch.inputs), *outputs, bins, full_rank.LOADING
    launch("update_shapes", batch.items * math.ceil(bins / 128), *given, BINS=128)
    return outputs


def _clusters(
    cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor | None, width: int
) -> tuple[ild_ipd.Clusters, Tensor, Tensor]:
    (bins, size, frames), shape = cues.features.shape[-3:], clusters.weights.shape[-3:]
    require(size == 4 and shape[0] == bins and shape[-1] <= MOST_SOURCES)
    batch = Batch((cues.features, 3), (cues.weights, 4), (clusters.shapes, 4), (clusters.weights, 3), (frame_priors, 3))
    found, scores = ild_ipd.Clusters(batch.new(*shape, 4), batch.new(*shape)), batch.new(*shape[:-1])
    posteriors = scores if frame_priors is None else batch.new(*shape, frames)
    given = *_strided(*batch.inputs), *found, scores, posteriors, *shape, frames, width
    sizes = {"GUIDED": frame_priors is not None, "SOURCES": _tile(shape[-1]), "FRAMES": 128}
    launch("ild_ipd", scores.numel(), *given, ild_ipd.LOADING, ild_ipd.MIN_WEIGHT, **sizes)
    return found, scores, posteriors


@form
def cluster_step(cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, newton: bool) -> tuple[ild_ipd.Clusters, Tensor]:
    require(not newton)
    return _clusters(cues, clusters, None, 1)[:2]


@form
def guided_step(
    cues: ild_ipd.Cues, clusters: ild_ipd.Clusters, frame_priors: Tensor, width: int
) -> tuple[ild_ipd.Clusters, Tensor]:
    found, _, posteriors = _clusters(cues, clusters, frame_priors, width)
    return found, ild_ipd.band_sums(posteriors, width)


@form
def gsmm_iteration(
    data: NoisyPower, weights: Tensor, spectra: Tensor, gains: Tensor, scaled: bool, temperature: float = 1
) -> Iteration:
    (states, frames), bins = gains.shape[-2:], spectra.shape[-1]
    require(states <= MOST_STATES)
    batch = Batch((data.power, 2), (data.noise, (frames, bins)), (weights, 1), (spectra, 2), (gains, 2))
    found = Expectation(
        batch.new(states, frames), batch.new(frames), batch.new(states, frames), batch.new(states, bins)
    )
    result, counts = Iteration(found, batch.new(states), batch.new(states, bins)), (states, frames, bins)
    tile = {"SCALED": scaled, "STATES": _tile(states), "BINS": min(256, 2048 // _tile(states))}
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
