"""One channel of a stereo mix that is late as a whole, as a skewed tape or a faulty converter leaves it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.stft import Stft, fast_length

# It is sought up to MOST_SECONDS, under this window, in the band up to TOP_HZ, and at this many steps to a sample.
MOST_SECONDS, WINDOW_MS, TOP_HZ, STEPS = 0.05, 256, 8000, 16
# A value is a peak if it is higher than those this far to either side.
PEAK_SECONDS = 4e-5


class Skew(NamedTuple):
    samples: Tensor  # (...), by which the second channel is late
    agreement: Tensor  # (...), of the points' phases with that delay, up to 1; negative if a channel is inverted
    at_zero: Tensor  # (...), the same with no delay
    peak_at_zero: Tensor  # (...), whether that is a peak too, as it is if some part of the mix is in step


def find_skew(pair: Tensor, sample_rate: float) -> Skew:
    """The highest peak of the correlation of (..., 2, sample), in which loud points count only a little more."""
    stft = Stft.lasting(WINDOW_MS, sample_rate, 0.5, "hann")
    first, second = stft.analyse(pair)[..., : round(TOP_HZ * WINDOW_MS / 1000)].unbind(-3)
    cross = first.conj() * second
    sizes = cross.abs() + FLOOR
    weights = sizes.sqrt().sqrt()
    pooled = (cross * (weights / sizes)).sum(-2) / weights.sum((-2, -1)).unsqueeze(-1)
    size, reach = STEPS * stft.length, STEPS * round(MOST_SECONDS * sample_rate)
    values = torch.fft.irfft(pooled, size, norm="forward") / 2
    values = torch.cat([values[..., -reach - 1 :], values[..., : reach + 2]], -1)
    index = values[..., 1:-1].abs().argmax(-1, keepdim=True)
    before, peak, after = (values.gather(-1, index + shift).squeeze(-1) for shift in range(3))
    # The top of the parabola through those three.
    between = (after - before) * peak.sign() / (2 * (2 * peak - before - after).abs() + FLOOR)
    at_zero, apart = values[..., reach + 1], round(STEPS * PEAK_SECONDS * sample_rate)
    beside = values[..., reach + 1 - apart].abs().maximum(values[..., reach + 1 + apart].abs())
    return Skew((index.squeeze(-1) - reach + between) / STEPS, peak, at_zero, at_zero.abs() >= beside)


def margin_at(sample_rate: float) -> int:
    """More samples than any skew that is found."""
    return math.ceil(MOST_SECONDS * sample_rate) + 1


def advanced(pair: Tensor, samples: Tensor, margin: int) -> Tensor:
    """(..., 2, sample) with the second channel earlier by `samples` (...), which are fewer than `margin`."""
    length = pair.shape[-1]
    size = fast_length(length + margin)
    turns = torch.arange(size // 2 + 1, dtype=pair.dtype, device=pair.device) * (2 * math.pi / size)
    shift = torch.polar(torch.ones_like(turns), turns * samples.unsqueeze(-1))
    second = torch.fft.irfft(torch.fft.rfft(pad(pair[..., 1, :], (0, size - length))) * shift, size)
    second = torch.where(samples.unsqueeze(-1) == 0, pair[..., 1, :], second[..., :length])
    return torch.stack([pair[..., 0, :], second], -2)
