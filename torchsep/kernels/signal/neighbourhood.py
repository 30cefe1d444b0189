"""Averages over nearby time-frequency points."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv1d, pad

from torchsep.kernels.fused import fusable


def local_mean(values: Tensor, neighbourhood: tuple[int, int]) -> Tensor:
    """The mean of (..., frame, freq) over (frames, bins) around each point, cut off at the edges.

    An even size reaches one step further ahead than back.
    """
    if not values.is_cpu and not values.is_complex():
        (frames, bins), reach = values.shape[-2:], [size // 2 for size in neighbourhood]
        pooled = avg_pool2d(values.reshape(-1, 1, frames, bins), neighbourhood, 1, reach, count_include_pad=False)
        return pooled[..., -frames:, -bins:].reshape(values.shape)
    # On a CPU, shifted sums are several times as fast as pooling.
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
    if not values.is_cpu:  # where a running sum would be rounded differently from one call to the next
        rows = values.reshape(-1, 1, values.shape[-3], values.shape[-2] * values.shape[-1])
        return avg_pool2d(rows, (2 * reach + 1, 1), 1, (reach, 0), divisor_override=1).view(values.shape).sub_(values)
    totals = pad(values, (0, 0, 0, 0, reach + 1, reach)).cumsum_(-3)
    return (totals[..., 2 * reach + 1 :, :, :] - totals[..., : values.shape[-3], :, :]).sub_(values)
