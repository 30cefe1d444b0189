"""Averages over nearby time-frequency points."""

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torchsep.kernels.fused import fusable


def local_mean(values: Tensor, neighbourhood: tuple[int, int]) -> Tensor:
    """The mean of (..., frame, freq) over (frames, bins) around each point, cut off at the edges.

    An even size reaches one step further ahead than back.
    """
    for axis, size in zip((-2, -1), neighbourhood, strict=True):
        length = values.shape[axis]
        total, count = values.clone(), values.real.new_ones(length)
        for shift in range(-((size - 1) // 2), size // 2 + 1):
            if 0 < abs(shift) < length:
                start, span = max(-shift, 0), length - abs(shift)
                total.narrow(axis, start, span).add_(values.narrow(axis, start + shift, span))
                count[start : start + span] += 1
        values = total.div_(count.unsqueeze(-1) if axis == -2 else count)
    return values


@fusable
def local_covariance(spectrum: Tensor, neighbourhood: tuple[int, int], real: bool) -> Tensor:
    """The local mean of x x^H, or of its real part: (..., channel, frame, freq) to (..., channel, channel, ...)."""
    if real:
        re, im = spectrum.real, spectrum.imag
        outer = torch.addcmul(re.unsqueeze(-3) * re.unsqueeze(-4), im.unsqueeze(-3), im.unsqueeze(-4))
    else:
        outer = spectrum.unsqueeze(-3) * spectrum.conj().unsqueeze(-4)
    return local_mean(outer, neighbourhood)


def smooth(values: Tensor, size: float) -> Tensor:
    """The sum of (..., frame) under a Hann window of about this many frames and of sum 1."""
    half = max(1, round(size / 2))
    window = torch.hann_window(2 * half + 1, periodic=False, dtype=values.dtype, device=values.device)
    rows = conv1d(values.reshape(-1, 1, values.shape[-1]), (window / window.sum()).view(1, 1, -1), padding=half)
    return rows.view(values.shape)


@fusable
def neighbour_sum(values: Tensor, reach: int) -> Tensor:
    """For (..., freq, source, frame), the sum over the other bins within `reach`."""
    totals = pad(values, (0, 0, 0, 0, reach + 1, reach)).cumsum_(-3)
    return (totals[..., 2 * reach + 1 :, :, :] - totals[..., : values.shape[-3], :, :]).sub_(values)
