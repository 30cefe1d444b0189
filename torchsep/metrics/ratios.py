"""Scores that allow the estimate a gain and nothing else."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep.io.arrays import as_numbers, check_time_is_last
from torchsep.runtime.errors import InputError


def si_sdr(reference: ArrayLike | Tensor, estimate: ArrayLike | Tensor) -> Tensor:
    """Scale-invariant SDR (Ozerov 2007, eq. 23) of signals (..., sample), as (...).

    It is differentiable. Where either signal is silent it is NaN, with a gradient of 0, so average with `nanmean`.
    """
    truth, guess = as_pair(reference, estimate, broadcast=True, detach=False)
    energy = truth.square().sum(-1, keepdim=True)
    target = truth * (truth * guess).sum(-1, keepdim=True) / torch.where(energy > 0, energy, 1)
    wanted, unwanted = target.square().sum(-1), (guess - target).square().sum(-1)
    finite = (wanted > 0) & (unwanted > 0)
    limit = torch.where(energy.squeeze(-1) > 0, decibels(wanted, unwanted).detach(), torch.nan)
    return torch.where(finite, decibels(torch.where(finite, wanted, 1), torch.where(finite, unwanted, 1)), limit)


def nsdr(reference: ArrayLike | Tensor, estimate: ArrayLike | Tensor, mixture: ArrayLike | Tensor) -> Tensor:
    """How much higher the estimate's scale-invariant SDR is than the mixture's: (..., sample) to (...)."""
    after = si_sdr(reference, estimate)
    return after - si_sdr(reference, mixture).to(after.device)


def image_sdr(images: Tensor, estimates: Tensor) -> Tensor:
    """Each image's energy over that of its error, with no allowance at all: (..., channel, sample) to (...)."""
    return decibels(images.square().sum((-2, -1)), (images - estimates).square().sum((-2, -1)))


def framewise_sdr(images: Tensor, estimates: Tensor, window: int) -> Tensor:
    """The `image_sdr` of each whole window, as BSS Eval 4 has it: (source, channel, sample) to (source, window).

    It is NaN in a window in which any image or estimate is silent.
    """
    window = min(window, images.shape[-1])
    scores = []
    for truth, guess in zip(
        *(signals.unfold(-1, window, window).unbind(-2) for signals in (images, estimates)), strict=True
    ):
        heard = truth.sum(-2).any(-1).all() & guess.sum(-2).any(-1).all()
        scores.append(torch.where(heard, image_sdr(truth.double(), guess.double()), torch.nan))
    return torch.stack(scores, -1)


def decibels(wanted: Tensor, unwanted: Tensor) -> Tensor:
    return 10 * torch.log10(wanted.clamp_min(0) / unwanted.clamp_min(0))


def as_pair(
    reference: ArrayLike | Tensor, estimate: ArrayLike | Tensor, broadcast: bool, detach: bool = True
) -> tuple[Tensor, Tensor]:
    """Both in float64 on the estimate's device, checked to be comparable."""
    truth, guess = as_numbers(reference, "reference", detach=detach), as_numbers(estimate, "estimate", detach=detach)
    if truth.is_complex() or guess.is_complex() or not truth.ndim or not truth.numel():
        raise InputError("scores need real, non-empty waveforms")
    check_time_is_last(truth, "the reference")
    check_time_is_last(guess, "the estimate")
    sizes = zip(reversed(truth.shape), reversed(guess.shape), strict=False)
    fits = truth.shape[-1:] == guess.shape[-1:] and all(a == b or 1 in (a, b) for a, b in sizes)
    if not (fits if broadcast else truth.shape == guess.shape):
        raise InputError(
            f"the reference has shape {tuple(truth.shape)} and the estimate {tuple(guess.shape)}; they must match"
        )
    return truth.to(guess.device, torch.float64), guess.double()
