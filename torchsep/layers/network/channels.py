"""Showing a network the channels as it knows them: stereo in step, and a film's dialogue channel on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.models.spatial import skew

# From (..., channel, sample) to stems (..., stem, channel, sample).
Separate = Callable[[Tensor], Tensor]
# A channel is moved if the phases then agree at least this well, unless a part with this share of that is in step.
LEAST_AGREEMENT, SHARE_IN_STEP = 0.2, 0.15


def in_step(separate: Separate, pair: Tensor, sample_rate: float) -> Tensor:
    """With a channel that is late as a whole moved up to the other, and back again in the stems."""
    found, margin = skew.find_skew(pair, sample_rate), skew.margin_at(sample_rate)
    partly = found.peak_at_zero & (found.at_zero.abs() > SHARE_IN_STEP * found.agreement.abs())
    late = found.samples * ((found.agreement.abs() > LEAST_AGREEMENT) & ~partly)
    return skew.advanced(separate(skew.advanced(pair, late, margin)), -late.unsqueeze(-1), margin)


def centre_apart(separate: Separate, waveform: Tensor, centre: int, stem: int | None) -> Tensor:
    """The centre channel and the others, each alone.

    If most of this `stem` is in the centre, the others keep only their copies of that. What else they seem to hold of
    it is more likely the score or a crowd.
    """
    before, own, after = waveform.tensor_split((centre, centre + 1), -2)
    rest = torch.cat([before, after], -2)
    middle, others = separate(own), separate(rest)
    if stem is not None:
        wanted, elsewhere = middle[..., stem, :, :], others[..., stem, :, :]
        energy = wanted.square().sum((-2, -1), keepdim=True)
        copies = (rest @ wanted.mT) / (energy + FLOOR) * wanted
        elsewhere.copy_(torch.where(energy > elsewhere.square().sum((-2, -1), keepdim=True) / 2, copies, elsewhere))
    return torch.cat([others[..., :centre, :], middle, others[..., centre:, :]], -2)
