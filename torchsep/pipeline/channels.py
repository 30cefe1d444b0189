"""Channels that are dead or that copy others. A stack never sees them, and the stems get them back."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.planes import SILENCE
from torchsep.kernels.spatial import packed
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.full_rank import FullRank
from torchsep.models.spatial.mixing import unit_columns
from torchsep.models.spatial.rank_one import RankOne
from torchsep.pipeline.inputs import MONO_WIDTH

# A channel is a copy if another explains all but these shares of its samples and of their differences. The differences
# tell a copy from a close microphone.
COPY = (MONO_WIDTH, 10 * MONO_WIDTH)
# Neighbours explain nearly all of a close microphone, so a mix of channels must be exact to count.
MIX = 1e-6
DEAD = "is dead"


@dataclass(frozen=True)
class Channels:
    kept: list[int]
    spread: Tensor  # (..., channel, kept), the gains that make every channel from those
    faults: list[str]  # such as "channel 2 is dead"

    @property
    def copies(self) -> bool:
        """Whether any of the channels that do not count holds sound."""
        return not all(fault.endswith(DEAD) for fault in self.faults)

    def part(self, items: slice) -> "Channels":
        return Channels(self.kept, self.spread[items], self.faults)

    def widened(self, spatial: Spatial) -> Spatial:
        """Positions between the kept channels as positions between all."""
        if isinstance(spatial, RankOne):
            vectors = spatial.vectors()
            return RankOne(unit_columns(torch.einsum("...ck,...knf->...cnf", self.spread.to(vectors), vectors)))
        matrices = packed.unpack(spatial.covariances().mT)
        spread = self.spread.to(matrices)[..., None, None, :, :]
        return FullRank.of(spread @ matrices @ spread.mT)


def find_repeats(products: Tensor, mixes: bool) -> Channels | None:
    """From a recording's `products`; None if every channel counts. In a batch, one must be needless in every item.

    With `mixes`, so is a channel that is a sum of others.
    """
    sound, count = products[..., 0, :, :], products.shape[-1]
    powers = sound.diagonal(dim1=-2, dim2=-1)
    if count == 1 or not powers.any():
        return None
    shares = powers / powers.amax(-1, keepdim=True).clamp_min(torch.finfo(powers.dtype).tiny)
    levels = shares.reshape(-1, count).mean(0).clamp_min(SILENCE).log2().round().tolist()
    kept, faults = list[int](), dict[int, str]()
    # Of a channel and its copy, the louder has less of a codec's noise.
    for channel in sorted(range(count), key=lambda index: -levels[index]):
        copied = [
            earlier for earlier in kept if (_unexplained(products, channel, [earlier]) < torch.tensor(COPY)).all()
        ]
        if (shares[..., channel] < SILENCE).all():
            faults[channel] = DEAD
        elif copied:
            faults[channel] = f"copies channel {copied[0] + 1}"
        elif mixes and len(kept) > 1 and (_unexplained(products, channel, kept) < MIX).all():
            faults[channel] = "is a mix of the others"
        else:
            kept = sorted([*kept, channel])
    if not faults:
        return None
    spread = _regression(sound, list(range(count)), kept)
    spread[..., kept, :] = torch.eye(len(kept), dtype=spread.dtype)
    return Channels(kept, spread, [f"channel {channel + 1} {faults[channel]}" for channel in sorted(faults)])


def _regression(products: Tensor, channels: list[int], on: list[int]) -> Tensor:
    among, wanted = products[..., on, :][..., on].numpy(), products[..., channels, :][..., on]
    return wanted @ torch.from_numpy(np.linalg.pinv(among, hermitian=True))


def _unexplained(products: Tensor, channel: int, by: list[int]) -> Tensor:
    """The share (...) of a channel's energy; none of a silent one."""
    explained = (_regression(products, [channel], by)[..., 0, :] * products[..., channel, by]).sum(-1)
    energy = products[..., channel, channel]
    return (energy - explained) / energy.clamp_min(torch.finfo(energy.dtype).tiny)
