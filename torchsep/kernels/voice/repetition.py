"""The part of a magnitude spectrogram (..., frame, freq) that repeats, which in a song is mostly the accompaniment."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.median import median_of


def similar_frames(magnitude: Tensor, count: int, distance: int) -> Tensor:
    """For each frame, the indices (..., frame, count) of those most alike by cosine, `distance` or more away.

    Where there are too few of those, nearer ones make up the number. It is odd, and at most that of the frames.
    """
    count = min(count, (magnitude.shape[-2] - 1) // 2 * 2 + 1)
    unit, frames = normalize(magnitude, dim=-1, eps=FLOOR), torch.arange(magnitude.shape[-2], device=magnitude.device)
    chosen = []
    for block in frame_blocks(len(frames), math.prod(magnitude.shape[:-1]) // 4 + 1, magnitude):
        near = (frames[block, None] - frames).abs() < distance
        chosen.append((unit[..., block, :] @ unit.mT).sub_(2 * near).topk(count, sorted=False).indices)
    return torch.cat(chosen, -2)


def median_of_frames(magnitude: Tensor, chosen: Tensor) -> Tensor:
    """REPET-SIM's repeating model (Rafii and Pardo 2012): the median of each frame's odd number of `chosen` ones."""
    frames, bins = magnitude.shape[-2:]
    rows = magnitude.reshape(-1, bins)
    chosen = chosen + torch.arange(0, len(rows), frames, device=rows.device).view(*chosen.shape[:-2], 1, 1)
    chosen = chosen.flatten(0, -2).mT.contiguous()
    blocks = frame_blocks(len(rows), len(chosen) * bins, rows)
    medians = [median_of([rows.index_select(0, indices) for indices in chosen[:, block]]) for block in blocks]
    return torch.cat(medians).view(magnitude.shape)


def periodic_part(magnitude: Tensor, width: int) -> Tensor:
    """What the peaks of the 2-D Fourier transform hold (Seetharaman, Pishdadian and Pardo 2017).

    A peak is the largest of an odd `width` of neighbouring rates, which span more than the transform's deviation.
    """
    frames = magnitude.shape[-2]
    transform = torch.fft.rfft2(magnitude)
    size = power(transform).sqrt_()
    around = size.index_select(-2, torch.arange(-(width // 2), frames + width // 2, device=size.device) % frames)
    high, low = (_running(around, width, pick) for pick in (torch.maximum, torch.minimum))
    peaks = (size == high) & (high - low > size.std((-2, -1), correction=0, keepdim=True))
    return torch.fft.irfft2(transform * peaks, magnitude.shape[-2:])


def remainder_share(magnitude: Tensor, model: Tensor) -> Tensor:
    """The mask of what is left once a model, cut to lie between 0 and the magnitude, is taken out."""
    return (magnitude - model).div_(magnitude + FLOOR).clamp_(0, 1)


def _running(values: Tensor, width: int, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The extreme of each `width` frames, by doubling the span."""
    span = 1
    while span < width:
        step = min(span, width - span)
        values, span = pick(values[..., :-step, :], values[..., step:, :]), span + step
    return values
