"""Empirical mode decomposition of signals (..., sample) (Huang et al. 1998; Rapaport 2011, section 2.3)."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def upper_envelope(signal: Tensor) -> Tensor:
    """The cubic Hermite spline through both ends and the local maxima.

    Its slope at each is that between its two neighbours, which needs no system of equations.
    """
    last, middle = signal.shape[-1] - 1, signal[..., 1:-1]
    knots = pad((middle > signal[..., :-2]) & (middle >= signal[..., 2:]), (1, 1), value=True)
    time = torch.arange(last + 1, device=signal.device)
    before = torch.where(knots, time, 0).cummax(-1).values
    # The next knot after each sample, and the last one before it.
    after = pad(torch.where(knots, time, last)[..., 1:].flip(-1).cummin(-1).values.flip(-1), (0, 1), value=last)
    earlier = pad(before[..., :-1], (1, 0))
    end = signal.gather(-1, after)
    slopes = (end - signal.gather(-1, earlier)) / (after - earlier)
    start, span = signal.gather(-1, before), (after - before).clamp_min(1).to(signal)
    leaving, arriving, rise = slopes.gather(-1, before) * span, slopes.gather(-1, after) * span, end - start
    part = (time - before) / span
    square, cube = 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise
    return start + part * (leaving + part * (square + part * cube))


def modes(signal: Tensor, count: int, sifts: int) -> Tensor:
    """(..., mode, sample), from the fastest. The last is what the others leave, so they sum to the signal."""
    found = []
    for _ in range(count - 1):
        mode = signal
        for _ in range(sifts):
            mode = mode - (upper_envelope(mode) - upper_envelope(-mode)) / 2
        found.append(mode)
        signal = signal - mode
    return torch.stack([*found, signal], -2)
