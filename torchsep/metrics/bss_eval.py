"""BSS Eval 3 (Vincent, Gribonval and Fevotte 2006; Vincent et al. 2007 for images).

An estimate is projected on the delayed copies of one reference, and on those of all references. Every score is a
ratio of the energies of these projections, which a Cholesky factor gives without forming any filtered signal.
"""

import math
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchsep.metrics.ratios import as_pair, decibels
from torchsep.runtime.errors import InputError

TAPS = 512
# Sources times channels. The Gram matrix has TAPS rows for each: 2 GB at this limit.
MAX_SIGNALS = 32


class ImageScores(NamedTuple):
    """Each is (..., source). Reference n was compared with estimate `order[n]`."""

    sdr: Tensor
    isr: Tensor
    sir: Tensor
    sar: Tensor
    order: Tensor


class SourceScores(NamedTuple):
    """Each is (..., source). Reference n was compared with estimate `order[n]`."""

    sdr: Tensor
    sir: Tensor
    sar: Tensor
    order: Tensor


def bss_eval_images(
    reference: ArrayLike | Tensor, estimate: ArrayLike | Tensor, *, reorder: bool = True
) -> ImageScores:
    """Score source images (..., source, channel, sample), in the order with the best mean SIR if `reorder`.

    A silent reference scores NaN and leaves the others as they would be without it.
    """
    truth, guess = as_pair(reference, estimate, broadcast=False)
    if truth.ndim < 3:
        raise InputError(f"images must be shaped (..., source, channel, sample), not {tuple(truth.shape)}")
    scores, order = _score(truth, guess, reorder)
    return ImageScores(scores["image_sdr"], scores["isr"], scores["sir"], scores["sar"], order)


def bss_eval_sources(
    reference: ArrayLike | Tensor, estimate: ArrayLike | Tensor, *, reorder: bool = True
) -> SourceScores:
    """Score mono sources (..., source, sample), which may differ from their references by a 512-tap filter.

    Order and silence are treated as in `bss_eval_images`.
    """
    truth, guess = map(torch.atleast_2d, as_pair(reference, estimate, broadcast=False))
    scores, order = _score(truth.unsqueeze(-2), guess.unsqueeze(-2), reorder)
    return SourceScores(scores["source_sdr"], scores["sir"], scores["sar"], order)


def _score(truth: Tensor, guess: Tensor, reorder: bool) -> tuple[dict[str, Tensor], Tensor]:
    *batch, sources, channels, samples = truth.shape
    if sources * channels > MAX_SIGNALS:
        raise InputError(
            f"{sources} sources of {channels} channels are more than BSS Eval's limit of {MAX_SIGNALS} signals; "
            "samples must be the last axis"
        )
    items = zip(
        truth.reshape(-1, sources, channels, samples), guess.reshape(-1, sources, channels, samples), strict=True
    )
    tables = [_tables(*item) for item in items]
    orders = [_best_order(table) if reorder else torch.arange(sources, device=truth.device) for table in tables]
    order = torch.stack(orders).reshape(*batch, sources)
    stacked = {name: torch.stack([table[name] for table in tables]) for name in tables[0]}
    chosen = order.reshape(-1, sources, 1)
    return {name: table.take_along_dim(chosen, -1).reshape(order.shape) for name, table in stacked.items()}, order


def _tables(truth: Tensor, guess: Tensor) -> dict[str, Tensor]:
    """Every score of every (reference, estimate) pair, for (source, channel, sample)."""
    sources, channels, _ = truth.shape
    gram, cross = _correlations(truth.flatten(0, 1), guess.flatten(0, 1))

    def projected(rows: slice) -> Tensor:
        return _projected_energy(gram[rows, rows], cross[rows]).view(sources, channels).sum(-1)

    span = channels * TAPS
    on_one = torch.stack([projected(slice(n * span, (n + 1) * span)) for n in range(sources)])
    wanted, energy = truth.square().sum((1, 2)).unsqueeze(-1), guess.square().sum((1, 2))
    audible = wanted > 0
    on_all = (projected(slice(None)) if audible.sum() > 1 else on_one.sum(0)).expand_as(on_one)
    error = torch.stack([(guess - image).square().sum((1, 2)) for image in truth])
    tables = {
        "image_sdr": decibels(wanted, error),
        "source_sdr": decibels(on_one, energy - on_one),
        "isr": decibels(wanted, error - (energy - on_one)),
        "sir": decibels(on_one, on_all - on_one),
        "sar": decibels(on_all, energy - on_all),
    }
    return {name: torch.where(audible, table, math.nan) for name, table in tables.items()}


def _correlations(truth: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Products of the references' delayed copies with each other (copy, copy) and the estimates (copy, signal)."""
    size = next_fast_len(truth.shape[-1] + TAPS, real=True)
    # Projections ignore a reference's scale, and at unit scale one loading suits them all.
    norms = truth.norm(dim=-1, keepdim=True)
    references, estimates = torch.fft.rfft(truth / torch.where(norms > 0, norms, 1), size), torch.fft.rfft(guess, size)
    delays = torch.arange(TAPS, device=truth.device)
    lags = (delays.unsqueeze(-1) - delays) % size
    gram = [torch.fft.irfft(row.conj() * references, size)[:, lags].transpose(0, 1).flatten(1) for row in references]
    cross = [torch.fft.irfft(row.conj() * estimates, size)[:, :TAPS].T.clone() for row in references]
    return torch.cat(gram), torch.cat(cross)


def _projected_energy(gram: Tensor, cross: Tensor) -> Tensor:
    """diag(cross^T gram^-1 cross). A panned image's channels are proportional, so `gram` is often singular."""
    for exponent in range(-14, 0):
        loaded = gram.clone()
        loaded.diagonal().add_(10.0**exponent)
        lower, failed = torch.linalg.cholesky_ex(loaded)
        if not failed:
            break
    return torch.linalg.solve_triangular(lower, cross, upper=False).square().sum(0)


def _best_order(tables: dict[str, Tensor]) -> Tensor:
    # SDR only breaks ties, as when a lone audible reference has an infinite SIR with every estimate.
    sir, sdr = (tables[name].nan_to_num(-1e3, 1e3, -1e3) for name in ("sir", "source_sdr"))
    columns = linear_sum_assignment((sir + 1e-6 * sdr).cpu().numpy(), maximize=True)[1]
    return torch.as_tensor(columns, device=sir.device)
