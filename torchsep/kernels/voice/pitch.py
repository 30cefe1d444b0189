"""Harmonic templates, and the cues that tell a voice from instruments. Frequencies are tensors in hertz."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, add_up

HARMONICS, DECAY = 20, 0.85


def sieve(pitches: Tensor, hertz: Tensor, spacing: float) -> Tensor:
    """(pitch, freq): positive on each pitch's harmonics and negative between them, so that noise sums to nothing."""

    def teeth(orders: Tensor) -> Tensor:
        centre = orders * pitches.unsqueeze(-1)
        width = ((0.6 * spacing) ** 2 + (0.002 * centre).square()).sqrt()
        on, below, above = (_bell((hertz - centre * (1 + shift / orders)) / width) for shift in (0, -0.5, 0.5))
        return (DECAY**orders * (spacing / width).sqrt() * (on - (below + above) / 2)).sum(0)

    orders = torch.arange(1, HARMONICS + 1, dtype=hertz.dtype, device=hertz.device).view(-1, 1, 1)
    return add_up(teeth(orders[block]) for block in frame_blocks(HARMONICS, 4 * len(pitches) * len(hertz), hertz))


def combs(pitches: Tensor, hertz: Tensor, width: float) -> Tensor:
    """(pitch, freq): 1 on every harmonic, falling off over `width` hertz, and wider where pitch errors add up."""
    nearest = (hertz / pitches.unsqueeze(-1)).round().clamp_min(1) * pitches.unsqueeze(-1)
    return _bell((hertz - nearest) / (width**2 + (0.005 * nearest).square()).sqrt())


def transitions(pitches: Tensor, step_cents: float, switch: float) -> Tensor:
    """(from, to) over the pitches and then silence: small steps, and leaps only by way of silence."""
    cents = 1200 * pitches.log2()
    steps = (-(cents.unsqueeze(-1) - cents).abs() / step_cents).exp().clamp_min(FLOOR)
    sung = pad(steps / steps.sum(-1, keepdim=True) * (1 - switch), (0, 1), value=switch)
    silent = pad(torch.full_like(cents, switch / len(cents)), (0, 1), value=1 - switch)
    return torch.cat([sung, silent.unsqueeze(0)])


def phase_curvature(spectrum: Tensor) -> Tensor:
    """X[t+1] X[t-1] conj(X[t])^2 of (..., frame, freq). Its angle is 0 on a steady partial, and follows a glide."""
    return pad(spectrum[..., 2:, :] * spectrum[..., :-2, :] * spectrum[..., 1:-1, :].conj().square(), (0, 0, 1, 1))


def glide(spectrum: Tensor, pitch: Tensor, hertz: Tensor, spacing: float, hop_seconds: float) -> tuple[Tensor, Tensor]:
    """How fast the pitch (..., frame) moves, in cents a second, by the phases of its odd and of its even harmonics.

    The two agree where a voice glides, and not where other notes beat against a held one. Both read about a
    tenth low, because the bins beside a peak count too.
    """
    turn = phase_curvature(spectrum)
    slopes = turn.angle() / (2 * math.pi * hop_seconds**2)
    order = (hertz / pitch.unsqueeze(-1)).round()
    weights = _bell((hertz - order * pitch.unsqueeze(-1)) / spacing) * turn.abs().sqrt().sqrt() * hertz
    weights *= (order >= 1) & (order <= 10)
    odd, even = (
        (parity * slopes).sum(-1) / (parity * hertz).sum(-1).clamp_min(FLOOR) * (1200 / math.log(2))
        for parity in (weights * (order % 2), weights * (1 - order % 2))
    )
    return odd, even


def _bell(distance: Tensor) -> Tensor:
    return (-0.5 * distance.square()).clamp_min(-30).exp()
