"""Critical bands, and how well the ear hears each frequency."""

import torch
from torch import Tensor


def bark(hertz: Tensor) -> Tensor:
    """The critical-band rate (Zwicker and Terhardt 1980)."""
    return 13 * torch.atan(0.00076 * hertz) + 3.5 * torch.atan((hertz / 7500).square())


def critical_bandwidth(hertz: float) -> float:
    """In hertz, by the same."""
    return 25 + 75 * (1 + 1.4 * (hertz / 1000) ** 2) ** 0.69


def ear_response(hertz: Tensor) -> Tensor:
    """The power gain of the outer and middle ear: the threshold in quiet (Terhardt 1979), upside down."""
    kilohertz = hertz.clamp_min(50) / 1000
    threshold = 3.64 * kilohertz**-0.8 - 6.5 * (-0.6 * (kilohertz - 3.3).square()).exp() + 1e-3 * kilohertz**4
    return 10 ** (-threshold.clamp_max(60) / 10)
